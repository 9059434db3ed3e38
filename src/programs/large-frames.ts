import { readFileSync } from 'node:fs'
import { readErrorText, readStack } from '../checkers/memcheck/records.ts'
import { findChild, getChildText, type XmlElement } from '../checkers/memcheck/xml.ts'
import { isCheckerFrame, isSystemFrame } from '../findings/frames.ts'

/**
 * Valgrind treats a stack pointer change of over 2 MB as a stack switch, which coroutines rely on.
 * So it never marks a larger frame addressable, and reports each access to that frame. Nothing else makes a live
 * frame unaddressable, except the program's own client requests.
 */

/** The instructions that begin a Valgrind client request, in hex. */
const CLIENT_REQUEST_PREAMBLES: Partial<Record<NodeJS.Architecture, string>> = {
  x64: '48c1c70348c1c70d48c1c73d48c1c733',
  arm64: '8c0dcc938c35cc938ccdcc938cf5cc93',
}

const hasClientRequestsByObject = new Map<string, boolean>()

function mayMakeClientRequests(object: string): boolean {
  const preamble = CLIENT_REQUEST_PREAMBLES[process.arch]
  try {
    const hasPreamble =
      hasClientRequestsByObject.get(object) ?? (!preamble || readFileSync(object).includes(preamble, 0, 'hex'))
    hasClientRequestsByObject.set(object, hasPreamble)
    return hasPreamble
  } catch {
    return true
  }
}

export function isLargeFrameArtefact(error: XmlElement): boolean {
  const kind = getChildText(error, 'kind') ?? ''
  const isAccess =
    /^Invalid(Read|Write)$/.test(kind) || (kind === 'SyscallParam' && /unaddressable/.test(readErrorText(error)))
  const auxwhatTexts = error.children.filter(({ name }) => name === 'auxwhat').map(({ text }) => text.trim())
  const [addressDescription = '', frameDescription = ''] = auxwhatTexts
  if (!isAccess || !/ is on thread \d+'s stack$/.test(addressDescription) || !frameDescription.startsWith('in frame #'))
    return false
  const userFrames = readStack(findChild(error, 'stack')).filter(
    (frame) => !isSystemFrame(frame) && !isCheckerFrame(frame),
  )
  return !userFrames.some(({ object }) => object && mayMakeClientRequests(object))
}
