import { existsSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { buildHelper } from '../build/build-helper.ts'
import { MemvetError } from '../errors.ts'

/** Starts with the host's name, so that the host treats the helper as its own code. */
const HELPER_NAME = 'memvet-host-coverage.so'
/** Parts of the helper run where neither libc nor thread-local storage is available. */
const HELPER_CFLAGS = [
  ...['-O2', '-fvisibility=hidden', '-shared', '-fPIC', '-nostdlib', '-fno-builtin', '-fno-stack-protector'],
  ...['-fno-sanitize=all', '-Wl,-z,now'],
]

export async function buildCoverageHelper(): Promise<string> {
  if (process.arch !== 'x64')
    throw new MemvetError(
      'UNSUPPORTED',
      `Coverage is measured only on x86-64, but the architecture is ${process.arch}. Remove the "lcov" option.`,
    )
  return buildHelper({ product: HELPER_NAME, args: [...HELPER_CFLAGS, 'coverage.c'] })
}

/** The helper looks for counter files in the directory that it is loaded from. Returns the path to load. */
export function symlinkHelper(helper: string, directory: string): string {
  const link = join(directory, HELPER_NAME)
  try {
    symlinkSync(helper, link)
  } catch (error) {
    if (!existsSync(link)) throw error
  }
  return link
}
