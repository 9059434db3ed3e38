import type { RawFrame } from '../../findings/raw-finding.ts'
import { addInferredObjects, parseFrameLine } from './text-frames.ts'
import type { XmlElement } from './xml.ts'

/** Converts the text lines of one error to the equivalent XML record, so that both formats share one reader. */

/** "40 (16 direct, 24 indirect) bytes in 1 blocks", with "(+40)" after each number in a delta leak check. */
const LEAK_AMOUNT = /^([\d,]+) .*bytes in ([\d,]+) /
const TEXT_ONLY_LINE = /^(Locks held:|<inherited from parent>)/

function createElement(name: string, text = '', children: XmlElement[] = []): XmlElement {
  return { name, text, children }
}

function toFrameElement({ address, object, function: name, file, line }: RawFrame): XmlElement {
  const fields = Object.entries({ ip: address, obj: object, fn: name, file, line })
  const definedFields = fields.filter(([, value]) => value !== undefined)
  return createElement(
    'frame',
    '',
    definedFields.map(([field, value]) => createElement(field, String(value))),
  )
}

/** Returns a `stack` element for each run of frames, and an `auxwhat` element for each other line. */
function parseBodyElements(lines: string[]): XmlElement[] {
  const sections: (string | RawFrame[])[] = []
  for (const line of lines) {
    const frame = parseFrameLine(line)
    const lastSection = sections.at(-1)
    if (frame && Array.isArray(lastSection)) lastSection.push(frame)
    else if (frame) sections.push([frame])
    else if (!TEXT_ONLY_LINE.test(line.trim())) sections.push(line.trim())
  }
  return sections.map((section) =>
    typeof section === 'string'
      ? createElement('auxwhat', section)
      : createElement('stack', '', addInferredObjects(section).map(toFrameElement)),
  )
}

export function createErrorRecord(kind: string, [heading = '', ...body]: string[]): XmlElement {
  const [, bytes = '', blocks = ''] = (kind.startsWith('Leak_') && LEAK_AMOUNT.exec(heading)) || []
  const amounts = [
    createElement('leakedbytes', bytes.replaceAll(',', '')),
    createElement('leakedblocks', blocks.replaceAll(',', '')),
  ]
  const whatElement = bytes
    ? createElement('xwhat', '', [createElement('text', heading), ...amounts])
    : createElement('what', heading)
  return createElement('error', '', [createElement('kind', kind), whatElement, ...parseBodyElements(body)])
}

export function createSignalRecord([heading = '', ...body]: string[]): XmlElement {
  const name = /\((SIG\w+)\)/.exec(heading)?.[1]
  const event = /^ (.*) at address /.exec(body[0] ?? '')?.[1]
  return createElement('fatal_signal', '', [
    createElement('signame', name),
    createElement('event', event),
    ...parseBodyElements(body),
  ])
}
