import { existsSync } from 'node:fs'
import type { Detour } from '../binary/detour.ts'
import { ElfFile, isSharedObject, SYMBOL_TYPE } from '../binary/elf.ts'
import { ElfCodeReader } from '../binary/elf-code-reader.ts'
import { matchSourceNames } from '../binary/source-names.ts'
import { readMappings } from '../checkers/mappings.ts'
import { MemvetError } from '../errors.ts'
import { isCheckerFrame, isMemvetFrame, isSystemFrame } from '../findings/frames.ts'
import type { Header } from '../header/header.ts'
import { TypeTable } from '../values/type-table.ts'

/** Finds a library's custom allocators by name, so that a sweep can interpose them. */

interface AllocatorDefinition {
  name: string
  start: bigint
  detour: Detour
}

function createInterposeError(name: string, reason: string): MemvetError {
  return new MemvetError('UNSUPPORTED', `${name}() cannot be made to fail: ${reason}.`)
}

/** An injected fault returns 0, which as a status code would mean success. An undeclared function is not verified. */
export function requirePointerResult({ symbols, types }: Header, name: string): void {
  const symbol = symbols.find((declared) => declared.name === name)
  const type = symbol && new TypeTable(types, {}).resolve(symbol.type)
  if (type && (type.kind !== 'function' || type.result.kind !== 'pointer'))
    throw createInterposeError(name, 'it is not a function that returns a pointer, so it cannot return NULL')
}

/** The shared objects in the process, other than libc and memvet's. */
function listLibraries(pid: number): { object: string; start: number; code: ElfCodeReader }[] {
  const isLibrary = (object: string): boolean =>
    ![isSystemFrame, isCheckerFrame, isMemvetFrame].some((test) => test({ object })) &&
    /\.so(\.|$)/.test(object) &&
    existsSync(object) &&
    isSharedObject(object)
  return readMappings(pid)
    .filter(({ object }) => isLibrary(object))
    .map(({ object, start }) => ({ object, start, code: new ElfCodeReader(ElfFile.open(object) as ElfFile) }))
}

/** Every definition in the process, static ones included. */
export function findAllocators(pid: number, names: readonly string[]): AllocatorDefinition[] {
  return listLibraries(pid).flatMap(({ code, start }) => findDefinitions(code, start, names))
}

/** The path of a library that needs the C++ runtime's allocator. */
export function findOperatorNewUser(pid: number): string | undefined {
  return listLibraries(pid).find(({ code }) => code.symbols.some(({ name }) => /^_Zn[wa]m/.test(name)))?.object
}

function findDefinitions(code: ElfCodeReader, base: number, names: readonly string[]): AllocatorDefinition[] {
  const functions = code.symbols.filter(({ type, size }) => type === SYMBOL_TYPE.STT_FUNC && size > 0)
  const matches = matchSourceNames(
    functions.map(({ name }) => name),
    names,
  )
  // One function may have several symbols.
  const byAddress = new Map<number, AllocatorDefinition>()
  for (const [index, symbol] of functions.entries()) {
    const name = matches[index]
    if (name === undefined) continue
    const detour = code.planDetour(symbol)
    if (!detour) throw createInterposeError(name, 'its first instructions cannot be moved. Build it with -O0')
    byAddress.set(symbol.address, { name, start: BigInt(base + symbol.address), detour })
  }
  return [...byAddress.values()]
}
