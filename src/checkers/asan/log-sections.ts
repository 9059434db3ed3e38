import type { RawFrame } from '../../findings/raw-finding.ts'
import { findMapping, type ObjectMapping } from '../mappings.ts'
import { type CodeLocation, symbolize } from './symbolizer.ts'

/** Splits the sanitizer log into sections of text that each end in a stack. */

export const FRAME_FORMAT = '#%n %p %o %m'

export interface AsanLogSection {
  text: string
  stack: RawFrame[]
}

const FRAME_LINE = /^#\d+ (0x[\da-f]+) (0x[\da-f]+) (.*)$/

function parseCodeLocation(line: string, mappings: ObjectMapping[]): CodeLocation | undefined {
  const [, address, offset, object = ''] = FRAME_LINE.exec(line) ?? []
  if (!address) return undefined
  return object.startsWith('/') ? { address, object, offset: Number(offset) } : resolveCodeLocation(address, mappings)
}

/** Resolves an address that the sanitizer cannot map to an object, since its library has been unloaded. */
export function resolveCodeLocation(address: string, mappings: ObjectMapping[]): CodeLocation {
  const mapping = findMapping(mappings, Number(address))
  return { address, object: mapping?.object ?? '', offset: Number(address) - (mapping?.start ?? 0) }
}

/** Splits `log` into entries before each line that `startPattern` matches, and each entry into sections. */
export function parseLogEntries(log: string, startPattern: RegExp, mappings: ObjectMapping[]): AsanLogSection[][] {
  const lines = log.split('\n')
  const locations = lines.map((line) => parseCodeLocation(line, mappings))
  const getFrames = symbolize(locations.filter((location) => location !== undefined))
  const entries: AsanLogSection[][] = []
  for (const [index, line] of lines.entries()) {
    if (startPattern.test(line)) entries.push([{ text: '', stack: [] }])
    const sections = entries.at(-1)
    const lastSection = sections?.at(-1)
    const location = locations[index]
    if (!sections || !lastSection) continue
    if (location) lastSection.stack.push(...getFrames(location))
    else if (lastSection.stack.length > 0) sections.push({ text: `${line}\n`, stack: [] })
    else lastSection.text += `${line}\n`
  }
  return entries
}
