import type { TestProject, Vitest } from 'vitest/node'

/** Under `memvet gdb`, disables vitest's timeouts and its TTY output, which would overwrite gdb's. */
export function configureForDebugger(vitest: Vitest, project: TestProject): void {
  Object.assign(project.config, { testTimeout: 0, hookTimeout: 0, maxWorkers: 1 })
  for (const reporter of vitest.config.reporters)
    if (Array.isArray(reporter)) reporter[1] = { ...reporter[1], isTTY: false }
}
