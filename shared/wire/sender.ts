import type { Socket } from 'node:net';
import type { Frame } from './frames.js';

/** With this much waiting it writes at once, and so learns whether the socket is full. */
const MAX_WAITING_BYTES = 16 * 1024;

/**
 * Writes frames once the event loop has handled all input at hand. A write wakes its reader, who often takes our core:
 * in the middle of a turn that would cost each of the other events a cold start.
 */
export class FrameSender {
  static #due: FrameSender[] = [];
  readonly #socket: Socket;
  #frames: Frame[] = [];
  #bytes = 0;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** Returns false if the socket is full, and will emit `drain`. */
  send(frames: readonly Frame[]): boolean {
    if (this.#frames.length === 0 && FrameSender.#due.push(this) === 1) setImmediate(FrameSender.#flushAll);
    for (const frame of frames) {
      this.#frames.push(frame);
      this.#bytes += frame.length;
    }
    if (this.#bytes >= MAX_WAITING_BYTES) this.flush();
    return !this.#socket.writableNeedDrain;
  }

  /** Must precede any other use of the socket that is to come after the frames. */
  flush(): void {
    const frames = this.#frames;
    if (frames.length === 0) return;
    const bytes = this.#bytes;
    this.#frames = [];
    this.#bytes = 0;
    if (this.#socket.writable)
      this.#socket.write((frames.length === 1 && frames[0]) || Buffer.concat(frames, bytes));
  }

  static #flushAll(): void {
    const due = FrameSender.#due;
    FrameSender.#due = [];
    for (const sender of due) sender.flush();
  }
}
