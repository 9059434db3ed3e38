import { requireLazily } from '../../package.ts'
import { type XmlFragment, XmlSplitter } from './xml-splitter.ts'

export interface XmlElement {
  name: string
  text: string
  children: XmlElement[]
}

const RECORD_NAMES = ['error', 'fatal_signal', 'clientmsg', 'errorcounts', 'status']
const PARSER_TRIGGER_NAMES = ['error', 'fatal_signal', 'clientmsg']
/** More than Valgrind writes in one error. Parsed elements use far more memory than their text. */
const MAX_ELEMENT_COUNT = 50_000

export function findChild(element: XmlElement | undefined, name: string): XmlElement | undefined {
  return element?.children.find((candidate) => candidate.name === name)
}

export function getChildText(element: XmlElement | undefined, name: string): string | undefined {
  return findChild(element, name)?.text.trim()
}

/** A fast path: a test program's log is mostly memvet's short client messages, and a parser for each is slow. */
function parseSimpleClientMessage(xml: string): XmlElement | undefined {
  const text = /^\s*<clientmsg>\s*<tid>\d+<\/tid>\s*<text>([^<&]*)<\/text>\s*<\/clientmsg>\s*$/.exec(xml)?.[1]
  return text === undefined
    ? undefined
    : { name: 'clientmsg', text: '', children: [{ name: 'text', text, children: [] }] }
}

/** Parses as much of `fragment` as possible. `isWellFormed` is whether all its tags were paired. */
export function parseFragment(fragment: XmlFragment): { element: XmlElement; isWellFormed: boolean } {
  const simpleMessage = fragment.state === 'complete' ? parseSimpleClientMessage(fragment.text) : undefined
  if (simpleMessage) return { element: simpleMessage, isWellFormed: true }
  const { SaxesParser } = requireLazily('saxes') as typeof import('saxes')
  const parser = new SaxesParser({ fragment: true, position: false })
  const root: XmlElement = { name: '', text: '', children: [] }
  const openElements = [root]
  let elementCount = 0
  let isWellFormed = fragment.state === 'complete'
  parser.on('error', ({ message }) => {
    // Valgrind does not escape every name. The resulting parse errors lose no data.
    if (/clos(e|ing) tag/.test(message)) isWellFormed = false
  })
  parser.on('opentag', ({ name }) => {
    const element: XmlElement = { name, text: '', children: [] }
    openElements.at(-1)?.children.push(element)
    openElements.push(element)
    elementCount++
  })
  parser.on('text', (text) => {
    const element = openElements.at(-1)
    if (element) element.text += text
  })
  parser.on('closetag', () => void openElements.pop())
  const chunkLength = 65_536
  for (let offset = 0; offset < fragment.text.length && elementCount < MAX_ELEMENT_COUNT; offset += chunkLength)
    parser.write(fragment.text.slice(offset, offset + chunkLength))
  return {
    element: root.children[0] ?? { ...root, name: fragment.name },
    isWellFormed: isWellFormed && openElements.length === 1,
  }
}

/** Incrementally parses the records in the XML log of a running Valgrind. */
export class XmlRecordParser {
  readonly #splitter = new XmlSplitter(RECORD_NAMES)
  #isParsingEnabled = false

  /** Returns the records that `text` completes. */
  parseChunk(text: string): XmlElement[] {
    return this.#parseFragments(this.#splitter.splitChunk(text))
  }

  /** Returns the available part of a truncated last record. */
  end(): XmlElement[] {
    return this.#parseFragments(this.#splitter.end())
  }

  #parseFragments(fragments: XmlFragment[]): XmlElement[] {
    const records: XmlElement[] = []
    for (const fragment of fragments) {
      // A clean run has only a preamble, and need not load the parser.
      this.#isParsingEnabled ||= PARSER_TRIGGER_NAMES.includes(fragment.name)
      if (this.#isParsingEnabled && fragment.state !== 'unmatched') records.push(parseFragment(fragment).element)
    }
    return records
  }
}
