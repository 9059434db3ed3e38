import { buildHelperSync, getUnityBuildArgs } from '../build/build-helper.ts'

/** The programs of worker/overlay.h. Each is compiled at first use. */

const SERVER_FILES = 'server target tree paths descriptors names writes reads sockets dispatch apply ancestor'.split(
  ' ',
)

export function buildOverlayServer(extraFlags: string[] = []): string {
  const files = SERVER_FILES.map((name) => `overlay-${name}`)
  return buildHelperSync({
    product: 'memvet-overlay',
    args: ['-Og', ...extraFlags, ...getUnityBuildArgs(files), '-pthread'],
  })
}

export function buildOverlayExec(extraFlags: string[] = []): string {
  const args = [...extraFlags, ...getUnityBuildArgs(['overlay-client', 'overlay-exec'])]
  return buildHelperSync({ product: 'memvet-overlay-exec', args })
}

export function buildOverlayClient(): string {
  return buildHelperSync({ product: 'memvet-overlay.so', args: ['-shared', '-fPIC', 'overlay-client.c'] })
}
