import { buildHelperSync, getUnityBuildArgs } from './build-helper.ts'
import { HOST_FLAGS, HOST_NAME, type HostBuildSpec } from './build-host.ts'

/** Shared objects that a host loads on demand. They have the host's file name, so their frames are hidden too. */

const SWEEP_FILES = ['plan', 'stacks', 'thunks', 'imports', 'io', 'new'].map((name) => `sweep-${name}`)

function buildHostHelper(files: string[], flags: string[]): string {
  const linkFlags = ['-shared', '-static-libgcc', '-pthread', '-ldl']
  return buildHelperSync({
    product: HOST_NAME,
    args: [...HOST_FLAGS, ...flags, ...getUnityBuildArgs(files), ...linkFlags],
  })
}

/** worker/sweep.h documents the fault injection helper. */
export function buildSweepHelper(extraFlags: string[] = []): string {
  return buildHostHelper(['buffer', 'objects', ...SWEEP_FILES], extraFlags)
}

export function buildHeapLog({ cflags }: HostBuildSpec, extraFlags: string[] = []): string {
  return buildHostHelper(['heap-log'], [...cflags, ...extraFlags])
}

export function buildPatcher(): string {
  return buildHostHelper(['patcher'], [])
}
