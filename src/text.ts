import { inspect } from 'node:util'

export function formatCount(quantity: number, noun: string): string {
  return `${quantity} ${noun}${quantity === 1 ? '' : 's'}`
}

/** Formats `value` on one short line, for a message. */
export function formatBriefValue(value: unknown): string {
  return inspect(value, {
    depth: 1,
    breakLength: Number.POSITIVE_INFINITY,
    compact: true,
    maxArrayLength: 8,
    maxStringLength: 60,
  })
}

export function formatBytesInBlocks({ bytes, blocks }: { bytes: number; blocks: number }): string {
  return `${formatCount(bytes, 'byte')} in ${formatCount(blocks, 'block')}`
}

/** Matches a comment, string literal or character literal in C or C++. */
export const COMMENT_OR_LITERAL: RegExp = /\/\*[\s\S]*?\*\/|\/\/.*|"(?:\\[\s\S]|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'/g
