import type { CertificationRequest, Verdict } from '../../shared/certification.js';
import { type DatabaseId, MEMBERS, scoped, unscoped } from '../../shared/databases.js';
import type { DatabaseMembership, LockClaim, Membership } from '../../shared/links/certifier-link.js';
import { EVERYTHING, type Refresh, type Step, type TableName, type Writeset } from '../../shared/writeset.js';

type Rename = (name: string) => string;

function renamed<Part extends { readonly table: TableName }>(parts: readonly Part[], rename: Rename): Part[] {
  return parts.map((part) => ({ ...part, table: rename(part.table) }));
}

function renamedSteps(steps: readonly Step[], rename: Rename): Step[] {
  return steps.map((step) => {
    if ('table' in step) return { ...step, table: rename(step.table) };
    return 'name' in step ? { ...step, name: rename(step.name) } : step;
  });
}

function renamedWriteset({ steps, marks, altered }: Writeset, rename: Rename): Writeset {
  return { steps: renamedSteps(steps, rename), marks: renamed(marks, rename), altered: altered.map(rename) };
}

export function unscopedSteps(steps: readonly Step[]): Step[] {
  return renamedSteps(steps, unscoped);
}

export function unscopedEntry(entry: Refresh): Refresh {
  return { ...entry, writeset: renamedWriteset(entry.writeset, unscoped) };
}

function unscopedVerdict<Given extends Verdict | null>(verdict: Given): Given {
  if (verdict?.kind !== 'conflict') return verdict;
  return { ...verdict, table: verdict.table === MEMBERS ? EVERYTHING : unscoped(verdict.table) };
}

function scopedRequest(database: DatabaseId, request: CertificationRequest): CertificationRequest {
  const rename: Rename = (name) => scoped(database, name);
  const { readset, source } = request;
  const joins = readset.joins.map((join) => ({ ...join, reads: renamed(join.reads, rename) }));
  const shapes = source?.shapes.map((shape) => ({ ...shape, tables: shape.tables.map(rename) }));
  return {
    ...request,
    readset: { reads: renamed(readset.reads, rename), joins },
    guards: renamed(request.guards, rename),
    checks: renamed(request.checks, rename),
    depends: request.depends.map(rename),
    writeset: { ...renamedWriteset(request.writeset, rename), database },
    lanes: request.lanes?.map(rename),
    source: source && shapes && { ...source, shapes },
  };
}

/** The membership as a database other than the first uses it: its tables, lanes, locks and messages meet no other's. */
export function scopedMembership(all: Membership, database: DatabaseId): DatabaseMembership {
  const rename: Rename = (name) => scoped(database, name);
  const own = (claim: LockClaim): LockClaim => ({ ...claim, key: rename(claim.key) });
  return {
    clusterId: all.clusterId,
    mode: all.mode,
    certify: (request) => all.certify(scopedRequest(database, request)).then(unscopedVerdict),
    foreseeLoss: (request) => all.foreseeLoss(scopedRequest(database, request)).then(unscopedVerdict),
    async witness(request, subjects) {
      const hearing = await all.witness(scopedRequest(database, request), subjects);
      return hearing.kind === 'lost' ? { ...hearing, verdict: unscopedVerdict(hearing.verdict) } : hearing;
    },
    acquireLanes: (claim) =>
      all.acquireLanes({ ...claim, lanes: claim.lanes.map(rename), fences: claim.fences.map(rename) }),
    lock: (claim, waitMs) => all.lock(own(claim), waitMs),
    unlock: (claim) => all.unlock(own(claim)),
    broadcast: (message) => all.broadcast({ ...message, database }),
    addSlice: (upload, slice) => all.addSlice(upload, slice),
    endUpload: (upload) => all.endUpload(upload),
    readSlice: (version) => all.readSlice(version),
    releaseLanes: (holder) => all.releaseLanes(holder),
    dispute: (dispute) => all.dispute(dispute),
    latest: () => all.latest(),
    appliedEverywhere: (version) => all.appliedEverywhere(version),
  };
}
