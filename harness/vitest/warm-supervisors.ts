import { mergeOptions, toSettings } from '../../src/entries/basics.ts'
import { prestartSupervisor, type Supervisor } from '../../src/entries/start.ts'
import type { WorkerOptions } from './options.ts'

/** Starts the checker while vitest is still starting, so that each test file costs only a fork. */
export async function warmSupervisors({ defaults, libraries }: WorkerOptions): Promise<Map<string, Supervisor>> {
  const supervisors = new Map<string, Supervisor>()
  for (const entry of [{}, ...Object.values(libraries)]) {
    try {
      const warm = await prestartSupervisor(toSettings(mergeOptions(defaults, entry)))
      if (!warm) continue
      supervisors.get(warm.key)?.release()
      supervisors.set(warm.key, warm.supervisor)
    } catch {
      // The tests that need this checker will hit the same error, and only they should fail.
    }
  }
  return supervisors
}
