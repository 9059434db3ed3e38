import type { RawFinding, RawFrame } from './raw-finding.ts'

/** Rewrites raw findings that involve memvet's own blocks and accesses in terms of the user's API. */

const ALLOCATION_DESCRIPTIONS: Record<string, string> = {
  argument: 'for an argument',
  scoped: 'by $.new',
  owned: 'by $.malloc',
  attached: 'for a value stored in a field',
}
const FREE_DESCRIPTIONS: Record<string, string> = {
  argument: 'when its call returned',
  scoped: 'when its scope ended',
  owned: 'by $.free',
  attached: 'with the block that held it',
}
const USE_AFTER_FREE_HINTS: Record<string, string> = {
  argument: 'A JS argument lives only during its call; if the library may keep it, pass a block from $.new.',
  scoped: 'A block from $.new lives only until its scope ends; to use it later, pass it to $.keep.',
}
const UNTERMINATED_STRING_HINT = 'If it is not NUL-terminated text, take it as a Pointer, with $.raw.'
const MEMVET_OWNED_DESCRIPTIONS: Record<string, string> = { argument: 'an argument', scoped: 'a block from $.new' }

/** Parses the innermost `memvet_` frame: `memvet_free_argument` gives action `free` and subject `argument`. */
function findMarkerFrame(stack: RawFrame[]): { action?: string; subject: string } {
  const name = stack.find((frame) => frame.function?.startsWith('memvet_'))?.function ?? ''
  const [, action, subject = ''] = /^memvet_(allocate|free|access)_([a-z]+)/.exec(name) ?? []
  return { action, subject }
}

export function isAtBoundary(rawFinding: RawFinding): boolean {
  return findMarkerFrame(rawFinding.stack).action !== undefined
}

export function explainBoundary(rawFinding: RawFinding): RawFinding {
  const { action, subject } = findMarkerFrame(rawFinding.stack)
  const related = rawFinding.related.map(({ message, stack }) => {
    const marker = findMarkerFrame(stack)
    const description = (marker.action === 'allocate' ? ALLOCATION_DESCRIPTIONS : FREE_DESCRIPTIONS)[marker.subject]
    return { message: description ? `${message} ${description}` : message, stack }
  })
  const explained = { ...rawFinding, related }
  if (action === 'free' && MEMVET_OWNED_DESCRIPTIONS[subject]) {
    return {
      ...explained,
      what: `the library freed ${MEMVET_OWNED_DESCRIPTIONS[subject]}, which memvet owns`,
      detail: undefined,
      advice: 'If the library takes ownership, pass a block from $.malloc.',
      stack: related[0]?.stack ?? [],
      related: related.slice(1),
    }
  }
  const freeMarker = rawFinding.related
    .map(({ stack }) => findMarkerFrame(stack))
    .find((candidate) => candidate.action === 'free')
  const hint = USE_AFTER_FREE_HINTS[freeMarker?.subject ?? '']
  if (action !== 'access') return { ...explained, advice: hint ?? rawFinding.advice }
  const advice = hint ?? (subject === 'text' ? UNTERMINATED_STRING_HINT : undefined)
  return { ...explained, ...describeAccess(rawFinding, subject), advice }
}

function describeAccess({ kind, block }: RawFinding, subject: string): Partial<RawFinding> {
  const isUninitialised = kind === 'uninitialised'
  if (subject === 'result') return { what: 'the result is uninitialised', detail: undefined }
  if (subject === 'write') return { kind: 'invalid-write', what: 'invalid write through a Pointer' }
  if (subject === 'read')
    return { what: `${isUninitialised ? 'read of uninitialised memory' : 'invalid read'} through a Pointer` }
  if (isUninitialised) return { what: 'the string reaches uninitialised bytes before any NUL' }
  if (block?.isFreed) return { what: 'the string has been freed' }
  return { what: block?.isPastEnd ? 'the string is unterminated' : 'the string is not in valid memory' }
}
