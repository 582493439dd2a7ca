import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

/** One direction of all of a proxy's connections. */
export class Direction {
  /** One way. */
  delayMs = 0;
  #held: { readonly chunk: Buffer | null; readonly to: Socket }[] | undefined;
  #lastDelivery = Promise.resolve();

  /** From now on nothing arrives and nothing is refused, as when packets are dropped. */
  hold(): void {
    this.#held ??= [];
  }

  release(): void {
    const held = this.#held ?? [];
    this.#held = undefined;
    for (const { chunk, to } of held) this.carry(chunk, to);
  }

  /** What is being held back. */
  get waiting(): Buffer {
    return Buffer.concat(this.#held?.flatMap(({ chunk }) => chunk ?? []) ?? []);
  }

  /** A null chunk ends the connection. */
  carry(chunk: Buffer | null, to: Socket): void {
    if (this.#held) {
      this.#held.push({ chunk, to });
      return;
    }
    const due = this.delayMs > 0 && new Promise((resolve) => setTimeout(resolve, this.delayMs));
    this.#lastDelivery = Promise.all([this.#lastDelivery, due]).then(() => {
      if (chunk) to.write(chunk);
      else to.end();
    });
  }
}

/** Stands between two processes on loopback, to cut, stall or delay their link. */
export class LinkProxy {
  readonly up = new Direction();
  readonly down = new Direction();
  readonly #sockets = new Set<Socket>();
  readonly #server = createServer({ noDelay: true }, (socket) => this.#accept(socket));
  readonly #targetPort: number;
  #refusing = false;

  private constructor(targetPort: number) {
    this.#targetPort = targetPort;
  }

  static async to(targetPort: number): Promise<LinkProxy> {
    const proxy = new LinkProxy(targetPort);
    await once(proxy.#server.listen(0, '127.0.0.1'), 'listening');
    return proxy;
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  get url(): string {
    return `http://127.0.0.1:${this.port}`;
  }

  /** Breaks every connection, and new ones too until `heal`. */
  cut(): void {
    this.#refusing = true;
    for (const socket of this.#sockets) socket.destroy();
  }

  stall(): void {
    this.up.hold();
    this.down.hold();
  }

  delay(roundTripMs: number): void {
    this.up.delayMs = roundTripMs / 2;
    this.down.delayMs = roundTripMs / 2;
  }

  heal(): void {
    this.#refusing = false;
    this.delay(0);
    this.up.release();
    this.down.release();
  }

  close(): void {
    this.cut();
    this.#server.close();
  }

  #accept(client: Socket): void {
    if (this.#refusing) {
      client.destroy();
      return;
    }
    const server = connect({ host: '127.0.0.1', port: this.#targetPort, noDelay: true });
    this.#relay(client, server, this.up);
    this.#relay(server, client, this.down);
  }

  #relay(from: Socket, to: Socket, direction: Direction): void {
    this.#sockets.add(from);
    from.on('error', () => {});
    from.on('data', (chunk) => direction.carry(chunk, to));
    from.on('close', () => {
      this.#sockets.delete(from);
      direction.carry(null, to);
    });
  }
}
