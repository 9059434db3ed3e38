import { dirname, isAbsolute } from 'node:path'
import { PROCESS_FILES, PROCESS_LDFLAGS } from '../../build/build-host.ts'
import { type Compiler, runCommand } from '../../build/toolchain.ts'
import { packageRoot } from '../../package.ts'
import type { CheckerDescriptor } from '../checker.ts'

/** clang puts the architecture either in the runtime's file name or in its directory's name. */
const CLANG_RUNTIMES = [`libclang_rt.asan-${process.arch === 'arm64' ? 'aarch64' : 'x86_64'}.so`, 'libclang_rt.asan.so']

/** clang links its sanitizers statically by default, and then the host could not replace any handler. */
async function findSharedRuntimeFlags(compiler: Compiler): Promise<string[]> {
  for (const name of CLANG_RUNTIMES) {
    const path = (await runCommand(compiler, [`-print-file-name=${name}`], packageRoot)).stdout.trim()
    if (isAbsolute(path)) return ['-shared-libsan', '-Xlinker', '-rpath', '-Xlinker', dirname(path)]
  }
  return []
}

export const ASAN: CheckerDescriptor = {
  cflags: [
    '-fsanitize=address,undefined',
    // AddressSanitizer reports null and object-size errors as Memcheck would. vptr needs UBSan's own runtime.
    '-fno-sanitize=null,object-size,vptr',
    '-fsanitize-recover=address',
    '-fsanitize-address-use-after-scope',
    '-fno-omit-frame-pointer',
  ],
  hostBuildSpec: {
    files: [...PROCESS_FILES, 'checker-asan', 'undefined'],
    cflags: ['-DMEMVET_ASAN', '-fno-omit-frame-pointer'],
    ldflags: [...PROCESS_LDFLAGS, '-fsanitize=address,undefined'],
    queryLinkFlags: findSharedRuntimeFlags,
  },
  leakKinds: ['definite', 'descriptor', 'unload'],
  requiredPrograms: [],
  async prepare(settings) {
    return (await import('./index.ts')).prepareAsan(settings, this.hostBuildSpec)
  },
}
