import { resolve } from 'node:path'
import type { Settings } from '../options.ts'
import type { ProcessRequirements } from './checker.ts'

/** glibc's default for `glibc.rtld.optional_static_tls`. */
const DEFAULT_STATIC_TLS_BYTES = 512

/** The variables that the loader reads only at startup. Hosts with different values cannot share a supervisor. */
export function getLoaderEnvironment(
  { env, cwd }: Settings,
  { staticTlsBytes }: ProcessRequirements,
): Record<string, string | undefined> {
  const { LD_LIBRARY_PATH, LD_PRELOAD, GLIBC_TUNABLES } = { ...process.env, ...env }
  // Make the paths absolute, because the supervisor has a different working directory.
  const directories = LD_LIBRARY_PATH ? LD_LIBRARY_PATH.split(':') : []
  const librarySearchPath = directories.map((directory) => resolve(cwd, directory)).join(':') || undefined
  const tunables = [
    GLIBC_TUNABLES,
    // A cached stack keeps its terminated thread's argument and result reachable.
    'glibc.pthread.stack_cache_size=0',
    staticTlsBytes > 0 && `glibc.rtld.optional_static_tls=${DEFAULT_STATIC_TLS_BYTES + staticTlsBytes}`,
  ]
  return { LD_LIBRARY_PATH: librarySearchPath, LD_PRELOAD, GLIBC_TUNABLES: tunables.filter(Boolean).join(':') }
}
