import { readFileSync, statSync } from 'node:fs'

/** Checks whether a file can be a frame's source, by whether the frame's function is defined at the frame's line. */

/** `unknown` means that the text has no such definition, as when a macro or the compiler generated the name. */
export type SourceMatch = 'yes' | 'no' | 'unknown'

const MAX_SOURCE_BYTES = 32 * 1024 * 1024
const COMMENT_OR_LITERAL = /\/\*[\s\S]*?\*\/|\/\/.*|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)'/g
/** Matches text that can follow a call or a declaration, but never the parameter list of a definition. */
const NON_DEFINITION_SUFFIX = /^\s*([;,).=<>|+*/?[\]}!^%]|-(?!>)|&&?\s*\w)/

let cachedSource: { path: string; code: string; lineStarts: number[] } | undefined

/** Returns the file's text with comments and literals replaced by spaces. */
function readStrippedSource(path: string): typeof cachedSource {
  if (cachedSource?.path === path) return cachedSource
  try {
    if (statSync(path).size > MAX_SOURCE_BYTES) return undefined
    const code = readFileSync(path, 'latin1').replace(COMMENT_OR_LITERAL, (text) => text.replace(/[^\n]/g, ' '))
    cachedSource = { path, code, lineStarts: [0, ...Array.from(code.matchAll(/\n(?!$)/g), ({ index }) => index + 1)] }
    return cachedSource
  } catch {
    return undefined
  }
}

/** Returns `push` for `ns::Stack<int>::push(int) const`, and `grow` for `grow.part.0`. */
function getUnqualifiedName(name: string): string | undefined {
  let unqualified = name.replaceAll('(anonymous namespace)', '').replace(/::h[\da-f]{16}$/, '')
  for (let previous = ''; previous !== unqualified;) {
    previous = unqualified
    unqualified = unqualified.replace(/<[^<>]*>|\[[^[\]]*\]/g, '')
  }
  return /(?:^|[\s:~*&])(\w+)$/.exec(unqualified.split(/[(.@]/)[0] ?? '')?.[1]
}

/** Returns the offset after the bracket that closes the one at `start`. */
function findClosingBracketEnd(code: string, start: number, [open, close]: string): number {
  let depth = 0
  for (let index = start; index < code.length; index++) {
    if (code[index] === open) depth++
    else if (code[index] === close && --depth === 0) return index + 1
  }
  return code.length
}

/** Yields the start and end offsets of each definition of the function `name`. */
function* findDefinitions(name: string, code: string): Generator<[start: number, end: number]> {
  for (const { index, 0: head } of code.matchAll(new RegExp(`\\b${name}\\s*(<[^;{}()]*>)?\\(`, 'g'))) {
    const afterParameters = findClosingBracketEnd(code, index + head.length - 1, '()')
    const bodyStart = code.indexOf('{', afterParameters)
    if (bodyStart >= 0 && !NON_DEFINITION_SUFFIX.test(code.slice(afterParameters, bodyStart)))
      yield [index, findClosingBracketEnd(code, bodyStart, '{}')]
  }
}

export function matchSource(path: string, name: string | undefined, line: number): SourceMatch {
  const source = readStrippedSource(path)
  const lineStart = source?.lineStarts[line - 1]
  if (!source || lineStart === undefined) return 'no'
  const lineEnd = source.lineStarts[line] ?? source.code.length
  const unqualified = getUnqualifiedName(name?.slice(0, 2000) ?? '')
  const definitions = unqualified ? [...findDefinitions(unqualified, source.code)] : []
  if (definitions.length === 0) return 'unknown'
  return definitions.some(([start, end]) => start < lineEnd && end > lineStart) ? 'yes' : 'no'
}
