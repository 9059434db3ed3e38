import { isUtf8 } from 'node:buffer'
import { readFileSync } from 'node:fs'
import { COMMENT_OR_LITERAL } from '../text.ts'

interface Comment {
  /** Includes the delimiters. Consecutive `//` lines are one comment. */
  text: string
  line: number
  lastLine: number
  /** Whether code precedes the comment on its first line. */
  trailing: boolean
}

/** Reads a source file as UTF-8 if it is valid UTF-8, otherwise as Latin-1. Normalises line endings to `\n`. */
export function readSource(path: string): string {
  const bytes = readFileSync(path)
  return bytes
    .toString(isUtf8(bytes) ? 'utf8' : 'latin1')
    .replace(/^\ufeff/, '')
    .replace(/\r\n?/g, '\n')
}

/** The comments of one file, read from the original source because the preprocessor removes them. */
export class CommentIndex {
  readonly all: Comment[] = []
  readonly #lines: string[]
  readonly #byFirstLine = new Map<number, Comment>()
  readonly #byLastLine = new Map<number, Comment>()
  /** Keyed by every line of each non-trailing comment. */
  readonly #byLine = new Map<number, Comment>()

  constructor(source: string) {
    this.#lines = source.split('\n')
    let line = 1
    let scannedOffset = 0
    for (const { 0: text, index } of source.matchAll(COMMENT_OR_LITERAL)) {
      if (!text.startsWith('/')) continue
      line += source.slice(scannedOffset, index).split('\n').length - 1
      scannedOffset = index
      const trailing = hasTextBefore(source, index)
      const previous = this.all.at(-1)
      const isContinuation = previous?.lastLine === line - 1 && !previous.trailing && previous.text.startsWith('//')
      if (previous && isContinuation && !trailing && text.startsWith('//')) {
        previous.text += `\n${text}`
        previous.lastLine = line
      } else this.all.push({ text, line, lastLine: line + text.split('\n').length - 1, trailing })
    }
    for (const comment of this.all) {
      this.#byFirstLine.set(comment.line, comment)
      this.#byLastLine.set(comment.lastLine, comment)
      for (let row = comment.line; row <= comment.lastLine && !comment.trailing; row++) this.#byLine.set(row, comment)
    }
  }

  /** Returns the comment for the declaration on `line` to `lastLine`: above it, trailing it, or below it as in zlib. */
  findDocComment(line: number, lastLine: number): string | undefined {
    const beside = this.#byFirstLine.get(lastLine)
    const below = this.#byFirstLine.get(lastLine + 1)
    const isBelow = below && !below.trailing && !this.#lines[below.lastLine]?.trim()
    return (
      this.#findCommentAbove(line) ||
      (beside?.trailing && stripCommentSyntax(beside.text)) ||
      (isBelow && stripCommentSyntax(below.text)) ||
      undefined
    )
  }

  /** Returns the first line after `line` that is not part of a non-trailing comment. */
  findNextCodeLine(line: number): number {
    let below = line + 1
    for (let comment = this.#byLine.get(below); comment; comment = this.#byLine.get(below)) below = comment.lastLine + 1
    return below
  }

  #findCommentAbove(line: number): string {
    let comment = this.#byLastLine.get(line - 1)
    while (comment && !comment.trailing) {
      const text = stripCommentSyntax(comment.text)
      if (text) return text
      comment = this.#byLastLine.get(comment.line - 1)
    }
    return ''
  }
}

function hasTextBefore(source: string, index: number): boolean {
  let before = index - 1
  while (/[^\S\n]/.test(source[before] ?? '')) before--
  return before >= 0 && source[before] !== '\n'
}

function stripCommentSyntax(comment: string): string {
  const lines = comment.startsWith('//')
    ? comment.split('\n').flatMap((line) => (/^\/\/\s*\$ /.test(line) ? [] : line.replace(/^\/\/[/!]*<? ?/, '')))
    : comment
        .replace(/^\/\*[*!]*<?|\**\*\/$/g, '')
        .split('\n')
        .map((line) => line.replace(/^\s*\*+ ?|^\s+/, ''))
  return lines
    .map((line) => line.trimEnd())
    .join('\n')
    .trim()
}
