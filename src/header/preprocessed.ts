import { resolve } from 'node:path'
import type { DeclarationLocation } from './declarations.ts'
import { splitTokens, type Token } from './tokens.ts'

export interface MacroDefinition extends DeclarationLocation {
  /** Absent for an object-like macro. */
  parameters?: string[]
  body: string
}

export interface Inclusion {
  file: string
  from: string
  system: boolean
}

export interface PreprocessorOutput {
  tokens: Token[]
  /** The macros that are defined at the end of the translation unit. */
  macros: Map<string, MacroDefinition>
  inclusions: Inclusion[]
}

const LINE_MARKER = /^# (\d+) "((?:[^"\\]|\\.)*)"(.*)$/
const STORAGE_ORDER = /^#pragma scalar_storage_order\s+(\w+)/
const DEFINITION = /^#define ([^\s(]+)(?:\(([^)]*)\))? ?(.*)$/s

/** Parses the output of `cc -E -dD`. Relative file names are resolved against `baseDirectory`. */
export function parsePreprocessorOutput(output: string, baseDirectory: string): PreprocessorOutput {
  const result: PreprocessorOutput = { tokens: [], macros: new Map(), inclusions: [] }
  let file = ''
  let line = 0
  for (const text of output.split('\n')) {
    const marker = text.startsWith('# ') ? LINE_MARKER.exec(text) : null
    if (marker) {
      const from = file
      const flags = marker[3] as string
      const name = unescapePath(marker[2] as string)
      file = name.startsWith('<') ? name : resolve(baseDirectory, name)
      line = Number(marker[1])
      if (flags.includes('1') && !name.startsWith('<'))
        result.inclusions.push({ file, from, system: flags.includes('3') })
      continue
    }
    // Emit this pragma as tokens, since the parser must know which structs it applies to.
    const order = STORAGE_ORDER.exec(text)
    if (order) for (const token of ['#', order[1] as string]) result.tokens.push({ text: token, file, line })
    else if (text.startsWith('#')) applyMacroDirective(text, { file, line }, result.macros)
    else for (const token of splitTokens(text)) result.tokens.push({ text: token, file, line })
    line++
  }
  return result
}

function applyMacroDirective(text: string, location: DeclarationLocation, macros: Map<string, MacroDefinition>): void {
  if (text.startsWith('#undef ')) macros.delete(text.slice('#undef '.length).trim())
  const [, name, parameters, body = ''] = DEFINITION.exec(text) ?? []
  if (name) macros.set(name, { parameters: parameters?.split(/\s*,\s*/), body, ...location })
}

/** clang writes each non-ASCII byte in octal. */
function unescapePath(text: string): string {
  return text.replace(/(?:\\[0-7]{3})+|\\(.)/g, (octets, character?: string) => {
    if (character) return { n: '\n', t: '\t' }[character] ?? character
    const codes = octets.split('\\').slice(1)
    return Buffer.from(codes.map((code) => Number.parseInt(code, 8))).toString()
  })
}
