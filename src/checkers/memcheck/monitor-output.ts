import type { RawFrame } from '../../findings/raw-finding.ts'

/** Parses the output of monitor commands, which is text even in XML mode. */

export interface MonitorParagraph {
  /** The lines before the paragraph's first stack. */
  heading: string[]
  stack: RawFrame[]
}

const FRAME_LINE = /^\s+(?:at|by) (0x[\dA-F]+): (.*?)(?: \((?:in (\/.*)|([^()]*(?:\([^()]*\)[^()]*)*):(\d+))\))?$/

export function parseMonitorOutput(log: string): MonitorParagraph[] {
  const text = [...log.matchAll(/^==\d+== ?(.*)$/gm)].map(([, line]) => line).join('\n')
  return text.split(/\n\s*\n/).map((paragraph) => {
    const heading: string[] = []
    const stack: RawFrame[] = []
    for (const line of paragraph.split('\n')) {
      const [, address, name, object, file, lineNumber] = FRAME_LINE.exec(line) ?? []
      if (address)
        stack.push({
          address,
          function: name === '???' ? undefined : name,
          object,
          ...(lineNumber && file !== '???' && { file, line: Number(lineNumber) }),
        })
      else if (stack.length > 0) break
      else if (line) heading.push(line)
    }
    return { heading, stack }
  })
}
