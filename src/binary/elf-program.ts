import { ElfFile, readFileRange, SECTION_TYPE, SEGMENT_TYPE, SYMBOL_BINDING, SYMBOL_TYPE } from './elf.ts'

/** Inspects a program's ELF file or "#!" line before memvet runs it. */

/** The ELF properties that determine whether Valgrind can check an executable. */
export interface ExecutableInfo {
  /** `e_machine`. */
  machine: number
  isDynamic: boolean
  /** `.dynstr`: the NUL-terminated names of its libraries and dynamic symbols. Weak imports are blanked. */
  dynamicNames: string
}

const ASCII_SPACE = 0x20

function tryRead<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    // The file is unreadable or malformed, which Valgrind will report itself.
    return undefined
  }
}

function withElfFile<T>(path: string, use: (file: ElfFile) => T): T | undefined {
  return tryRead(() => {
    const file = ElfFile.open(path)
    return file && use(file)
  })
}

function parseExecutableInfo(file: ElfFile): ExecutableInfo {
  const { names, symbols } = file.readSymbolTable(SECTION_TYPE.SHT_DYNSYM)
  // A weak import may only test whether a sanitizer runtime is present.
  for (const { nameOffset, binding, isDefined } of symbols)
    if (binding === SYMBOL_BINDING.STB_WEAK && !isDefined) names[nameOffset] = ASCII_SPACE
  return {
    machine: file.machine,
    isDynamic: file.getSegments().some(({ type }) => type === SEGMENT_TYPE.PT_INTERP),
    dynamicNames: names.toString('latin1'),
  }
}

/** Reads `e_machine` without the symbol table, which is very large in Node's own executable. */
export function readMachine(path: string): number | undefined {
  return withElfFile(path, ({ machine }) => machine)
}

export function isElf(path: string): boolean {
  return withElfFile(path, () => true) === true
}

/** The symbols of the functions that a file defines, static ones included. A stripped file has none. */
export function readFunctionSymbols(path: string): string[] {
  const symbols = withElfFile(path, (file) => file.readSymbolTable(SECTION_TYPE.SHT_SYMTAB).symbols) ?? []
  return symbols.filter(({ type, isDefined }) => type === SYMBOL_TYPE.STT_FUNC && isDefined).map(({ name }) => name)
}

function extractStringLiterals(file: ElfFile): string[] {
  const section = file.findSection('.rodata')
  const content = file.readSection(section)
  const sectionAddress = section?.address ?? 0
  // Data that has a symbol, such as `__func__`, is not a string literal.
  for (const { type, address } of file.readSymbolTable(SECTION_TYPE.SHT_SYMTAB).symbols)
    if (type === SYMBOL_TYPE.STT_OBJECT && content[address - sectionAddress])
      content[address - sectionAddress] = ASCII_SPACE
  return content.toString('latin1').split('\0')
}

/** The string literals in `.rodata`, mixed with fragments of its other constants. */
export function readStringLiterals(path: string): string[] {
  return withElfFile(path, extractStringLiterals) ?? []
}

export function readExecutable(path: string): ExecutableInfo | undefined {
  return withElfFile(path, parseExecutableInfo)
}

/** The interpreter in a script's "#!" line. */
export function readInterpreter(path: string): string | undefined {
  return tryRead(() => /^#![ \t]*(\S+)/.exec(readFileRange(path, 0, 256).toString())?.[1])
}
