import type {
  CertifierLink,
  ClusterView,
  Membership,
  ReplicaHello,
  ReplicaPort,
} from '../../links/certifier-link.js';
import type { Version } from '../../writeset.js';
import type { WireError } from '../wire-error.js';

/** Names one `join` of a client, so that nothing meant for an earlier one reaches a later one. */
export type Seat = number;

type Seated<Api> = {
  [Name in keyof Api]: Api[Name] extends (...args: infer Args) => infer Result
    ? (seat: Seat, ...args: Args) => Result
    : never;
};

export type MembershipFacts = Pick<Membership, 'clusterId' | 'mode'>;

export interface Latest {
  readonly version: Version;
  readonly leased: boolean;
}

/** What agents and balancers send. */
export interface CertifierApi
  extends Omit<CertifierLink, 'join' | 'watch'>,
    Seated<Omit<Membership, keyof MembershipFacts | 'latest' | 'lease'>> {
  latest(seat: Seat, wantsLease: boolean): Promise<Latest>;
  join(seat: Seat, hello: ReplicaHello): Promise<MembershipFacts>;
  /** Lasts as long as the channel. */
  watch(): void;
}

/** What the certifier sends. */
export interface FollowerApi extends Seated<Omit<Required<ReplicaPort>, 'rejoined' | 'expelled'>> {
  expelled(seat: Seat, error: WireError): void;
  recall(seat: Seat): void;
  watched(view: ClusterView): void;
}
