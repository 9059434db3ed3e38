import type { Frame } from '../findings/finding.ts'
import { describeStack, escapeCiCommands, escapeControlCharacters } from '../findings/format-findings.ts'
import { findPrimaryFrame } from '../findings/stack-folding.ts'
import { requireLazily } from '../package.ts'
import { readFrameSource } from './frame-source.ts'

function formatCodeFrame(frame: Frame): string[] {
  const source = readFrameSource(frame)
  if (source === undefined) return []
  const { codeFrameColumns } = requireLazily('@babel/code-frame') as typeof import('@babel/code-frame')
  const lines = codeFrameColumns(
    escapeControlCharacters(source),
    // Without a column, codeFrameColumns marks the whole line, although its type requires a column.
    { start: { line: frame.line } } as Parameters<typeof codeFrameColumns>[1],
    { linesAbove: 2, linesBelow: 1 },
  ).split('\n')
  return lines.map((line) => escapeCiCommands(`   ${line.slice(0, 200)}`))
}

/** Formats a stack, with a source excerpt around the innermost user frame. */
export function formatStackWithExcerpt(
  stack: Frame[],
  style: (text: string, frame?: Frame) => string = (text) => text,
): string[] {
  const primaryFrame = findPrimaryFrame(stack)
  return describeStack(stack, (text, frame) => {
    const code = frame && frame === primaryFrame ? formatCodeFrame(frame) : []
    return [style(text, frame), ...code].join('\n')
  })
}
