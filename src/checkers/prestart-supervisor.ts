import { Supervisor } from '../forkserver/supervisor.ts'
import type { Settings } from '../options.ts'
import { DEFAULT_PROCESS_REQUIREMENTS } from './checker.ts'
import { getChecker } from './descriptors.ts'

/** Starts the checker's supervisor before the first `load`. Returns undefined if `settings` need no supervisor. */
export async function prestartSupervisor(
  settings: Settings,
): Promise<{ key: string; supervisor: Supervisor } | undefined> {
  const launchSpec = (await getChecker(settings).prepare?.(settings))?.createLaunchSpec(DEFAULT_PROCESS_REQUIREMENTS)
  return launchSpec && { key: launchSpec.key, supervisor: Supervisor.acquire(launchSpec) }
}
