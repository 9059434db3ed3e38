import { requireLazily } from './package.ts'

/** Splits a string of flags into a list. */

const QUOTED = String.raw`"(?:\\.|[^"\\])*"|'[^']*'`
/** A quote opens only where a value can start, so that `-I/home/o'brien` is one plain word. */
const VALUE_START = String.raw`(?<=^|\s|[=,@"']|(?:^|\s)-[A-Za-z]+)`
const WORD = new RegExp(String.raw`(?:${VALUE_START}(?:${QUOTED})|\\.|\S)+`, 'gs')
const HAS_QUOTING = new RegExp(String.raw`${VALUE_START}(?:${QUOTED})|\\[\s"']`, 's')
/** In `-DNAME="x"` and `-DLETTER='x'` the quotes are C's own. In `-DNAME='"x"'` and `-DNAME=\"x\"` they are not. */
const C_DEFINITION = /^(?:-D|-Wp,-D)?[\w(),]+=(?!\\"|'".*"'$)\S*$/

/** Splits `text` by shell quoting rules, with no expansion. */
export function splitShellWords(text: string): string[] {
  const whitespaceWords = text.split(/\s+/).filter(Boolean)
  if (!/["'\\]/.test(text)) return whitespaceWords
  const { split } = requireLazily('shlex') as typeof import('shlex')
  try {
    return split(text)
  } catch {
    // Treat an unclosed quote as a literal character.
    return whitespaceWords
  }
}

/** Like `splitShellWords`, but passes a macro definition with no whitespace to the compiler verbatim. */
export function splitFlags(text: string): string[] {
  const words = text.match(WORD) ?? []
  return words.flatMap((word) => (HAS_QUOTING.test(word) && !C_DEFINITION.test(word) ? splitShellWords(word) : word))
}
