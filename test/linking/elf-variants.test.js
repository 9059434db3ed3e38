import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { check } from 'memvet'
import { expect, test } from 'vitest'
import { ElfFile, hasStackSwitch, SECTION_TYPE } from '../../src/binary/elf.ts'
import { createDirectory, openLibrary, runCompiler } from '../helpers/index.js'

const [R_X86_64_GLOB_DAT, R_X86_64_JUMP_SLOT, RELA_SIZE] = [6, 7, 24]
const SOURCE = `#include <unistd.h>
/* libc also exports a symbol of this name. */
int advance(int value) { return value + 1; }
int call_advance(void) { return advance(41); }
int get_process_id(void) { return getpid(); }`

function buildSharedObject(source, flags) {
  const directory = createDirectory({ 'library.c': source })
  runCompiler(directory, ['-g', '-shared', '-fPIC', ...flags, 'library.c', '-o', 'library.so'])
  return join(directory, 'library.so')
}

/** `ld -z mark-plt` writes such addends, and the loader ignores them. */
function setAddends(path, relocationType) {
  const bytes = readFileSync(path)
  for (const { type, offset, size } of ElfFile.open(path).getSections()) {
    if (type !== SECTION_TYPE.SHT_RELA) continue
    for (let entry = offset; entry < offset + size; entry += RELA_SIZE)
      if (bytes.readUInt32LE(entry + 8) === relocationType) bytes.writeBigUInt64LE(0x1030n, entry + 16)
  }
  writeFileSync(path, bytes)
}

test.each([
  ['JUMP_SLOT', R_X86_64_JUMP_SLOT, []],
  ['GLOB_DAT', R_X86_64_GLOB_DAT, ['-fno-plt']],
])('the addend of a %s relocation changes neither symbol binding nor mocks', async (_, relocationType, flags) => {
  const library = buildSharedObject(SOURCE, flags)
  setAddends(library, relocationType)
  const lib = await openLibrary({ code: 'int call_advance(void), get_process_id(void);', library })
  const findings = check(() => {
    lib.$.mock('getpid', () => 7)
    expect([lib.call_advance(), lib.get_process_id()]).toEqual([42, 7])
  })
  expect(findings).toEqual([])
})

test.each([
  ['mov sp, x2', '0x9100005f', true],
  ['mov sp, x29', '0x910003bf', false],
])('detects whether AArch64 code with "%s" switches stacks', (_, instruction, expected) => {
  const path = buildSharedObject(`__asm__(".text; .balign 4; .long ${instruction}");`, ['-nostdlib'])
  const [E_MACHINE_OFFSET, EM_AARCH64] = [18, 183]
  const bytes = readFileSync(path)
  bytes.writeUInt16LE(EM_AARCH64, E_MACHINE_OFFSET)
  writeFileSync(path, bytes)
  expect(hasStackSwitch(path)).toBe(expected)
})
