import { statSync } from 'node:fs'
import type { Frame } from '../findings/finding.ts'
import { SOURCE_NAME } from '../findings/project-files.ts'
import { readSource } from '../header/comments.ts'

const MAX_SOURCE_BYTES = 32 * 1024 * 1024

/** Returns the text of a frame's file, if the file exists on this machine and has the frame's line. */
export function readFrameSource({ file, line }: Frame): string | undefined {
  try {
    // A report is untrusted input, and must not make memvet copy non-source files into its output.
    if (!file || !line || !SOURCE_NAME.test(file)) return undefined
    const stats = statSync(file)
    const text = stats.isFile() && stats.size <= MAX_SOURCE_BYTES ? readSource(file) : undefined
    return text !== undefined && line <= text.split('\n').length ? text : undefined
  } catch {
    return undefined
  }
}
