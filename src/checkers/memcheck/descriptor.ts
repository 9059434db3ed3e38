import { PROCESS_FILES, PROCESS_LDFLAGS } from '../../build/build-host.ts'
import type { CheckerDescriptor } from '../checker.ts'
import { findValgrind } from './valgrind.ts'

export const MEMCHECK: CheckerDescriptor = {
  cflags: [],
  hostBuildSpec: {
    files: [...PROCESS_FILES, 'checker-memcheck', 'coroutines', 'rehearsal', 'huge-pages'],
    cflags: ['-DMEMVET_REHEARSES'],
    ldflags: PROCESS_LDFLAGS,
  },
  leakKinds: ['definite', 'descriptor', 'unload', 'possible', 'reachable'],
  supportsGdb: true,
  requiredPrograms: [{ name: 'Valgrind', findPath: findValgrind }],
  async prepare(settings) {
    return (await import('./index.ts')).prepareMemcheck(settings, this.hostBuildSpec)
  },
}
