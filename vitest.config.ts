import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: 'test/support/templates.ts',
    // Tests wait on conditions, so these only bound a hang. They leave room for a busy machine.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Each file runs servers of its own, which need the remaining cores.
    maxWorkers: 2,
  },
});
