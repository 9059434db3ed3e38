import { resolve } from 'node:path'
import {
  type AttributeValue,
  DW_FORM_implicit_const,
  DwarfCursor,
  type FormContext,
  readDebugSection,
  readFormValue,
} from './dwarf-forms.ts'
import type { ElfFile } from './elf.ts'

/** Reads the functions and types in a file's debug information. */

const DW_TAG = {
  1: 'array_type',
  2: 'class_type',
  4: 'enumeration_type',
  5: 'formal_parameter',
  13: 'member',
  15: 'pointer_type',
  16: 'reference_type',
  17: 'compile_unit',
  19: 'structure_type',
  21: 'subroutine_type',
  22: 'typedef',
  23: 'union_type',
  24: 'unspecified_parameters',
  28: 'inheritance',
  29: 'inlined_subroutine',
  33: 'subrange_type',
  36: 'base_type',
  38: 'const_type',
  46: 'subprogram',
  53: 'volatile_type',
  55: 'restrict_type',
  57: 'namespace',
  71: 'atomic_type',
} as const

interface DwarfAttributes {
  name: string
  byteSize: number
  /** For a bit-field before DWARF 4: counted from the most significant bit of its `byteSize` bytes. */
  bitOffset: number
  bitSize: number
  stmtList: number
  lowPc: number
  compDir: string
  producer: string
  isPrototyped: number
  upperBound: number
  /** `DW_AT_abstract_origin` or `DW_AT_specification`: the entry that this one instantiates or defines. */
  abstractOrigin: number
  callingConvention: number
  count: number
  dataMemberLocation: number
  declFile: number
  declLine: number
  isDeclaration: number
  isExternal: number
  encoding: number
  type: number
  dataBitOffset: number
  strOffsetsBase: number
  addrBase: number
  callAllCalls: number
  noreturn: number
  alignment: number
  isVector: number
}

const DW_AT: Record<number, keyof DwarfAttributes> = {
  3: 'name',
  11: 'byteSize',
  12: 'bitOffset',
  13: 'bitSize',
  16: 'stmtList',
  17: 'lowPc',
  27: 'compDir',
  37: 'producer',
  39: 'isPrototyped',
  47: 'upperBound',
  49: 'abstractOrigin',
  54: 'callingConvention',
  55: 'count',
  56: 'dataMemberLocation',
  58: 'declFile',
  59: 'declLine',
  60: 'isDeclaration',
  62: 'encoding',
  63: 'isExternal',
  71: 'abstractOrigin',
  73: 'type',
  107: 'dataBitOffset',
  114: 'strOffsetsBase',
  115: 'addrBase',
  122: 'callAllCalls',
  135: 'noreturn',
  136: 'alignment',
  8455: 'isVector',
  8471: 'callAllCalls',
}

export interface DebugInfoEntry extends Partial<DwarfAttributes> {
  /** Absent for tags that mocks do not use. */
  tag?: (typeof DW_TAG)[keyof typeof DW_TAG]
  /** The entry's offset in `.debug_info`, by which other entries refer to it. */
  offset: number
  children: DebugInfoEntry[]
  /** The entry of the enclosing compilation unit. */
  unit: DebugInfoEntry
}

interface Abbreviation {
  tag: DebugInfoEntry['tag']
  hasChildren: boolean
  attributes: { name?: keyof DwarfAttributes; form: number; constant?: number }[]
}

/** In DWARF 5, `.debug_str_offsets` and `.debug_addr` start with a header of this size. */
const TABLE_HEADER_BYTES = 8
const DW_LNCT = { path: 1, directoryIndex: 2 }

export class DebugInfo {
  readonly units: DebugInfoEntry[] = []
  readonly functions: DebugInfoEntry[] = []
  /** The names of the functions that were inlined somewhere. */
  readonly inlinedNames = new Set<string>()
  readonly #entries = new Map<number, DebugInfoEntry>()
  readonly #sections = new Map<string, Buffer>()
  readonly #file: ElfFile

  constructor(file: ElfFile) {
    this.#file = file
    const cursor = new DwarfCursor(this.#getSection('info'))
    while (cursor.offset < this.#getSection('info').length) {
      const start = cursor.offset
      const end = cursor.readUnsigned(4) + cursor.offset
      try {
        this.#readUnit(cursor, start)
      } catch (error) {
        // An unreadable unit is skipped, so only its own functions lack debug information.
        if (!(error instanceof RangeError)) throw error
      }
      cursor.offset = end
    }
    for (const entry of this.#entries.values())
      if (entry.tag === 'inlined_subroutine') this.inlinedNames.add(this.resolveOrigin(entry).name ?? '')
  }

  getEntry(offset: number | undefined): DebugInfoEntry | undefined {
    return offset === undefined ? undefined : this.#entries.get(offset)
  }

  /** A concrete instance of a function has no name or types of its own: its abstract origin has them. */
  resolveOrigin(entry: DebugInfoEntry): DebugInfoEntry {
    const origin = this.getEntry(entry.abstractOrigin)
    return origin ? this.resolveOrigin(origin) : entry
  }

  getSourcePath(unit: DebugInfoEntry): string {
    return resolve(unit.compDir ?? '', unit.name ?? '')
  }

  /** The path of the file that declares the entry, which may be a header. */
  getDeclarationFile({ unit, declFile }: DebugInfoEntry): string {
    const path = declFile !== undefined && unit.stmtList !== undefined && this.#readFileTable(unit.stmtList)[declFile]
    return path ? resolve(unit.compDir ?? '', ...path) : this.getSourcePath(unit)
  }

  readonly #getSection = (name: string): Buffer => {
    const bytes = this.#sections.get(name) ?? readDebugSection(this.#file, name)
    this.#sections.set(name, bytes)
    return bytes
  }

  #createFormContext(start: number): FormContext {
    return {
      getSection: this.#getSection,
      unitOffset: start,
      strOffsetsBase: TABLE_HEADER_BYTES,
      addrBase: TABLE_HEADER_BYTES,
    }
  }

  #readUnit(cursor: DwarfCursor, start: number): void {
    const isVersion5 = cursor.readUnsigned(2) >= 5
    if (isVersion5) cursor.skip(2)
    const abbreviations = this.#readAbbreviations(cursor.readUnsigned(4))
    if (!isVersion5) cursor.skip(1)
    const context = this.#createFormContext(start)
    const read = (unit?: DebugInfoEntry): DebugInfoEntry | undefined =>
      this.#readEntry(cursor, abbreviations, context, unit)
    // The unit's entry may use the table bases before the attributes that define them, so it is read twice.
    const firstEntryOffset = cursor.offset
    const { strOffsetsBase = 0, addrBase = 0 } = this.#readAttributes(
      cursor,
      abbreviations[cursor.readLeb128()],
      context,
    )
    Object.assign(context, { strOffsetsBase, addrBase })
    cursor.offset = firstEntryOffset
    const unit = read()
    if (unit?.tag === 'compile_unit') this.units.push(unit)
  }

  /** Reads an entry and its children. Returns `undefined` for the null entry that ends a sibling list. */
  #readEntry(
    cursor: DwarfCursor,
    abbreviations: Abbreviation[],
    context: FormContext,
    unit?: DebugInfoEntry,
  ): DebugInfoEntry | undefined {
    const { offset } = cursor
    const abbreviation = abbreviations[cursor.readLeb128()]
    if (!abbreviation) return undefined
    const entry = this.#readAttributes(cursor, abbreviation, context) as DebugInfoEntry
    Object.assign(entry, { tag: abbreviation.tag, offset, children: [], unit: unit ?? entry })
    if (entry.tag) this.#entries.set(offset, entry)
    if (entry.tag === 'subprogram') this.functions.push(entry)
    while (abbreviation.hasChildren) {
      const child = this.#readEntry(cursor, abbreviations, context, entry.unit)
      if (!child) break
      if (child.tag) entry.children.push(child)
    }
    return entry
  }

  #readAttributes(
    cursor: DwarfCursor,
    abbreviation: Abbreviation | undefined,
    context: FormContext,
  ): Partial<DwarfAttributes> {
    const values: Record<string, AttributeValue> = {}
    for (const { name, form, constant } of abbreviation?.attributes ?? []) {
      const value = constant ?? readFormValue(form, cursor, context)
      if (name) values[name] = value
    }
    return values
  }

  #readAbbreviations(start: number): Abbreviation[] {
    const cursor = new DwarfCursor(this.#getSection('abbrev'), start)
    const abbreviations: Abbreviation[] = []
    for (let code = cursor.readLeb128(); code !== 0; code = cursor.readLeb128()) {
      const tag = DW_TAG[cursor.readLeb128() as keyof typeof DW_TAG]
      const abbreviation: Abbreviation = { tag, hasChildren: cursor.readUnsigned(1) !== 0, attributes: [] }
      for (;;) {
        const [attribute, form] = [cursor.readLeb128(), cursor.readLeb128()]
        if (form === 0) break
        const constant = form === DW_FORM_implicit_const ? cursor.readLeb128(true) : undefined
        abbreviation.attributes.push({ name: DW_AT[attribute], form, constant })
      }
      abbreviations[code] = abbreviation
    }
    return abbreviations
  }

  /** Reads the directory and name of each file, by file index, from the line program header at `start`. */
  #readFileTable(start: number): string[][] {
    const cursor = new DwarfCursor(this.#getSection('line'), start + 4)
    const version = cursor.readUnsigned(2)
    // Skip the size fields and the line program's parameters.
    cursor.skip(8 + Number(version >= 4) + 2 * Number(version >= 5))
    cursor.skip(cursor.readUnsigned(1) - 1)
    if (version < 5) return readLegacyFileTable(cursor)
    const readList = (): AttributeValue[][] => {
      const fields = Array.from(
        { length: cursor.readUnsigned(1) },
        () => [cursor.readLeb128(), cursor.readLeb128()] as const,
      )
      return Array.from({ length: cursor.readLeb128() }, () => {
        const values: AttributeValue[] = []
        for (const [field, form] of fields) values[field] = readFormValue(form, cursor, this.#createFormContext(start))
        return values
      })
    }
    const directories = readList().map((values) => values[DW_LNCT.path])
    return readList().map((values) =>
      [directories[Number(values[DW_LNCT.directoryIndex])], values[DW_LNCT.path]].map(String),
    )
  }
}

/** Before DWARF 5, directory and file indexes start at 1. */
function readLegacyFileTable(cursor: DwarfCursor): string[][] {
  const directories = ['']
  for (let directory = cursor.readString(); directory; directory = cursor.readString()) directories.push(directory)
  const files: string[][] = [[]]
  for (let name = cursor.readString(); name; name = cursor.readString()) {
    files.push([directories[cursor.readLeb128()] ?? '', name])
    // Skip the modification time and the file size.
    cursor.readLeb128()
    cursor.readLeb128()
  }
  return files
}
