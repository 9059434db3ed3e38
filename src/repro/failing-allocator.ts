import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { WORKER_DIRECTORY } from '../build/build-helper.ts'
import type { BuiltLibrary } from '../build/library.ts'
import { HEAP } from '../forkserver/protocol.ts'
import { formatBracedList } from './c-text.ts'
import type { EventOf } from './events.ts'

/** The part of a program that makes an allocation fail. */

const HEAP_FUNCTIONS = Object.keys(HEAP)
const ALLOCATOR_COMMENT =
  "/* This part makes one of the library's allocations fail. The program's own go through REAL, and never do. */"
/** At its first failure, a verification run reads a freed byte. The checker's report identifies the allocation. */
const FAILURE_MARKER = [
  'static int failures; static volatile size_t one = 1; static void *volatile block;',
  'if (failures++ == 0) { block = REAL(malloc)(1); free(block); block = memchr(block, 1, one); }',
].join(' ')

const operatorNewCache = new WeakMap<BuiltLibrary, boolean>()

/** Whether a program can interpose every function in `among`. */
export function canInjectFailure({ among = HEAP_FUNCTIONS }: EventOf<'fail'>): boolean {
  return among.every((name) => name === 'new' || HEAP_FUNCTIONS.includes(name))
}

export function generateFailingAllocator(
  built: BuiltLibrary,
  { among = HEAP_FUNCTIONS }: EventOf<'fail'>,
  isVerificationRun: boolean,
): string {
  const counted = formatBracedList(HEAP_FUNCTIONS.map((name) => `COUNTS_${name} = ${Number(among.includes(name))}`))
  const allocator = readTemplate('repro-failing-allocator.c')
  return [
    `${ALLOCATOR_COMMENT}\nenum ${counted};`,
    isVerificationRun ? allocator.replace('errno = ENOMEM;', `${FAILURE_MARKER} $&`) : allocator,
    ...(among.includes('new') && usesOperatorNew(built) ? [readTemplate('repro-failing-new.c')] : []),
  ].join('\n\n')
}

function readTemplate(name: string): string {
  return readFileSync(join(WORKER_DIRECTORY, name), 'utf8').trim()
}

function usesOperatorNew(built: BuiltLibrary): boolean {
  // A sanitizer's runtime defines the operator whether or not anything uses it.
  const linked = built.files.filter((file) => /\.so[.\d]*$/.test(file) && !/san[^/]*$/.test(file))
  const mentionsNew = (file: string): boolean => /\0_Zn[wa]m/.test(readFileSync(file, 'latin1'))
  const isUsed = operatorNewCache.get(built) ?? [built.path, ...linked].some(mentionsNew)
  operatorNewCache.set(built, isUsed)
  return isUsed
}
