import { plant } from '../history/plant.js';

/** For a certifier that cuts its log at once, and waits for an absent replica for ten versions only. */
export function shortLog(): Record<string, string> {
  return plant(
    { file: 'certifier/jobs/jobs.js', find: `'truncate-log': 60_000`, replace: `'truncate-log': 250` },
    { file: 'certifier/upkeep/log-cutter.js', find: '5_000_000', replace: '10' },
  );
}
