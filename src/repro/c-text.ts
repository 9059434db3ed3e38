import { escapeControlCharacters } from '../findings/format-findings.ts'

/** Formats C literals, lists and comments. User text is escaped, so that it can never become code. */

const MAX_LINE_WIDTH = 96
const ESCAPES: Record<string, string> = { '\n': '\\n', '\t': '\\t', '\r': '\\r', '"': '\\"', '\\': '\\\\' }

/** A long literal is split over several lines. */
export function formatStringLiteral(bytes: Uint8Array): string {
  const lines = ['']
  for (const [index, byte] of bytes.entries()) {
    if ((lines.at(-1) as string).length >= MAX_LINE_WIDTH) lines.push('')
    lines[lines.length - 1] += escapeByte(byte, bytes[index - 1])
  }
  return lines.map((line) => `"${line}"`).join('\n    ')
}

function escapeByte(byte: number, previousByte: number | undefined): string {
  const character = String.fromCharCode(byte)
  // Two consecutive question marks could start a trigraph.
  if (character === '?' && previousByte === byte) return '\\?'
  return ESCAPES[character] ?? (isPrintable(byte) ? character : `\\${byte.toString(8).padStart(3, '0')}`)
}

function isPrintable(byte: number): boolean {
  return byte >= 0x20 && byte < 0x7f
}

export function isMostlyPrintable(bytes: Uint8Array): boolean {
  return bytes.filter(isPrintable).length >= 0.75 * bytes.length
}

export function formatBracedList(items: string[]): string {
  const lines: string[][] = []
  let length = MAX_LINE_WIDTH
  for (const item of items) {
    if (length + item.length > MAX_LINE_WIDTH) length = 0
    if (length === 0) lines.push([])
    lines.at(-1)?.push(item)
    length += item.length + 2
  }
  return `{${lines.map((line) => line.join(', ')).join(',\n    ') || '0'}}`
}

export function indentLines(text: string): string {
  return text.replace(/^(?=.)/gm, '  ')
}

export function formatComment(lines: string[]): string {
  const text = escapeControlCharacters(lines.join('\n'))
    // Format and separator characters can reorder or hide text in an editor.
    .replace(/[\p{Cf}\p{Zl}\p{Zp}]/gu, (character) => `\\u${character.codePointAt(0)?.toString(16)}`)
    .replace(/\*(?=\/)|\/(?=\*)|\?(?=\?\/)/g, '$& ')
  const [first, ...rest] = text.split('\n')
  if (rest.length === 0) return `/* ${first} */`
  return ['/*', ...[first, ...rest].map((line) => ` * ${line}`.trimEnd()), ' */'].join('\n')
}

/** Quotes a command for a shell. The result contains no comment delimiter, so `formatComment` leaves it unchanged. */
export function formatShellCommand(words: string[]): string {
  const quoteWord = (word: string): string =>
    /^[\w@%+=:,./-]+$/.test(word)
      ? word
      : `'${word.replaceAll("'", "'\\''").replace(/\*(?=\/)|\/(?=\*)|\?(?=\?\/)/g, "$&''")}'`
  return words.map(quoteWord).join(' ')
}
