import type { PoolConfig } from 'pg';
import type { Logger } from 'pino';
import type { Version } from '../../shared/writeset.js';
import type { CertifierAdmin, Collection, Verification } from '../admin.js';

/** A PostgreSQL queue keeps to the schema `bullmq`, and must not live in the replicated database. */
export type QueueAddress =
  | { readonly kind: 'redis'; readonly url: string }
  | { readonly kind: 'postgres'; readonly config: PoolConfig };

export interface Progress {
  /** From 0 to 1. */
  readonly fraction: number;
  readonly message: string;
}

/**
 * Builds or rebuilds one replica and resolves once it serves. It is run again after a failure,
 * unless that is an OperatorError.
 */
export type CopyReplica = (
  name: string,
  report: (progress: Progress) => void,
  signal: AbortSignal,
) => Promise<void>;

/** Milliseconds between the runs of each scheduled job. */
export type Schedule = Readonly<Record<'collect' | 'truncate-log' | 'verify', number>>;

export interface ScheduledBackup {
  readonly everyMs: number;
  /** Its folder knows when the last one was, which outlasts a restart and a lost queue. */
  isDue(): boolean;
  /** Resolves with the newest version that the folder holds. */
  run(signal: AbortSignal): Promise<Version>;
}

export interface JobsOptions {
  readonly admin: CertifierAdmin;
  /** Null runs the same jobs without a queue: on schedule, but with no retries or lasting history. */
  readonly queue: QueueAddress | null;
  readonly logger: Logger;
  /** Absent where this process cannot start replicas. */
  readonly copyReplica?: CopyReplica;
  readonly backup?: ScheduledBackup | undefined;
  readonly schedule?: Partial<Schedule>;
}

export type Task =
  | { readonly kind: 'collect'; readonly force: boolean }
  | { readonly kind: 'truncate-log' }
  | { readonly kind: 'verify' }
  | { readonly kind: 'backup' }
  | { readonly kind: 'copy-replica'; readonly replica: string };

export interface ScheduledTask {
  readonly task: Task;
  readonly everyMs: number;
}

export interface TaskResults {
  readonly collect: Collection;
  readonly 'truncate-log': { readonly firstVersion: Version; readonly removed: number };
  readonly verify: Verification;
  readonly backup: { readonly savedVersion: Version };
  readonly 'copy-replica': { readonly replica: string };
}

export type TaskResult = TaskResults[Task['kind']];

export interface Job {
  readonly id: string;
  readonly task: Task;
  readonly trigger: 'schedule' | 'request';
  /** `waiting` is also the pause before another attempt. */
  readonly state: 'waiting' | 'running' | 'completed' | 'failed';
  readonly attempts: number;
  readonly createdAtMs: number;
  readonly finishedAtMs?: number;
  readonly progress?: Progress;
  readonly result?: TaskResult;
  /** Why the last attempt failed. */
  readonly error?: string;
}

export interface QueueStatus {
  readonly backend: QueueAddress['kind'] | 'none';
  readonly state: 'connecting' | 'up' | 'down' | 'none';
  readonly reason?: string;
}

export interface JobsReport {
  readonly queue: QueueStatus;
  readonly schedule: Schedule & { readonly backup?: number };
  readonly canCopyReplicas: boolean;
  /** Newest first. */
  readonly jobs: readonly Job[];
}

/** The maintenance of one leading certifier. No call waits for the queue. */
export interface Jobs {
  /** Does the work now and lists it in the history. */
  run<T extends Task>(task: T): Promise<TaskResults[T['kind']]>;
  /** Has the work done in the background. The same task, if it is unfinished, is not started twice. */
  submit(task: Task): Job;
  report(): JobsReport;
  stop(): Promise<void>;
}
