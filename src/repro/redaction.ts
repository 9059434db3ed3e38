import { isAbsolute } from 'node:path'
import type { BuildInputs } from '../build/inputs.ts'
import type { Settings } from '../options.ts'
import { formatStringLiteral } from './c-text.ts'

/** A reproducer is sent to third parties, so it omits each environment value that its finding does not need. */

/**
 * One thing that can be withheld. A `variable` of the `env` option is withheld by not setting it. A `value` of that
 * option or of the process is withheld by replacing it wherever it occurs in the program's data and macro definitions.
 */
export interface EnvironmentItem {
  kind: 'variable' | 'value'
  name: string
  value: string | undefined
}

/** Shorter values, such as `true` and `root`, occur in data by coincidence. */
const MIN_VALUE_LENGTH = 8
const MIN_SECRET_LENGTH = 4
const SECRET_NAME = /TOKEN|SECRET|PASS|KEY|AUTH|CREDENTIAL|PIN$/i
/** Adjacent string literals, outside the directives that need theirs. */
const STRING_LITERALS = /^#(?:include|pragma).*|"(?:[^"\\\n]|\\.)*"(?:\s*"(?:[^"\\\n]|\\.)*")*/gm
const LITERAL_BREAK = '(?:"\\s*")?'

/** The variables of the `env` option, then the values to look for, longest first. */
export function listEnvironmentItems({ env }: Settings): EnvironmentItem[] {
  const variables = Object.entries(env).map(([name, value]): EnvironmentItem => ({ kind: 'variable', name, value }))
  const values = [...Object.entries(env), ...Object.entries(process.env)].flatMap(([name, value = '']) => {
    const minLength = name in env || SECRET_NAME.test(name) ? MIN_SECRET_LENGTH : MIN_VALUE_LENGTH
    return value.length >= minLength ? [{ kind: 'value' as const, name, value }] : []
  })
  const distinct = values.filter((item, index) => values.findIndex(({ value }) => value === item.value) === index)
  return [...variables, ...distinct.sort((a, b) => b.value.length - a.value.length)]
}

/** Applies one choice of withheld items to each part of a reproducer. */
export class Redaction {
  readonly withheld: readonly EnvironmentItem[]
  readonly #values: { name: string; value: string }[]

  constructor(withheld: readonly EnvironmentItem[] = []) {
    this.withheld = withheld
    this.#values = withheld.flatMap(({ kind, name, value }) => (kind === 'value' && value ? { name, value } : []))
  }

  /** The variables of the `env` option that the program sets, or with `undefined` unsets. */
  getVariables({ env }: Settings): [name: string, value: string | undefined][] {
    return Object.entries(env)
      .filter(([name]) => !this.withheld.some((item) => item.kind === 'variable' && item.name === name))
      .map(([name, value]) => [name, value && this.#redactText(value)])
  }

  redactProgram(program: string): string {
    return this.#values.reduce((text, { value }) => {
      const withoutLiterals = text.replace(STRING_LITERALS, (literals) => redactLiterals(literals, value))
      const withoutMacros = withoutLiterals.replace(/(?<=^#define \S+ ).*/gm, (body) => replaceValue(body, value))
      return redactNumberLists(withoutMacros, value)
    }, program)
  }

  /** Only macro definitions change. The other flags name files and options that the build needs. */
  redactInputs(inputs: BuildInputs): BuildInputs {
    const sourceFlags = new Map([...inputs.sourceFlags].map(([source, flags]) => [source, this.#redactFlags(flags)]))
    return { ...inputs, cflags: this.#redactFlags(inputs.cflags), sourceFlags }
  }

  #redactFlags(flags: string[]): string[] {
    return flags.map((flag, index) =>
      flag.startsWith('-D') || flags[index - 1] === '-D'
        ? flag.replace(/(?<==).*/s, (body) => this.#redactText(body))
        : flag,
    )
  }

  /** In prose, a value becomes `$NAME`. */
  redactComment(text: string): string {
    return this.#values.reduce((redacted, { name, value }) => redacted.replaceAll(value, () => `$${name}`), text)
  }

  /** Notes that name the variables whose values the redacted `program` and `commands` hold, and those that they lack. */
  createNotes(settings: Settings, program: string, commands: string[]): string[] {
    const unchanged = this.getVariables(settings).filter(([name, value]) => value && value === settings.env[name])
    const present = listEnvironmentItems(settings).filter(({ kind, name, value = '' }) => {
      if (kind !== 'value') return false
      // A directory such as $HOME is part of the paths that the commands name.
      const isInCommands = !isAbsolute(value) && commands.some((command) => command.includes(value))
      return isInCommands || new Redaction([{ kind, name, value }]).redactProgram(program) !== program
    })
    const included = new Set([...unchanged.map(([name]) => name), ...present.map(({ name }) => name)])
    const omitted = new Set(this.withheld.flatMap(({ name, value }) => (value && !included.has(name) ? name : [])))
    return [
      ...(included.size > 0
        ? [`It holds the values of these environment variables: ${[...included].join(', ')}.`]
        : []),
      ...(omitted.size > 0 ? [`It omits the values of these environment variables: ${[...omitted].join(', ')}.`] : []),
    ]
  }

  #redactText(text: string): string {
    return this.#values.reduce((redacted, { value }) => replaceValue(redacted, value), text)
  }
}

/** Preserves the length. As a path, the placeholder is in a missing directory, so a run cannot create that file. */
function getPlaceholder(length: number): string {
  return 'x/'.padEnd(length, 'x')
}

function replaceValue(text: string, value: string): string {
  return text.replaceAll(value, getPlaceholder(Buffer.byteLength(value)))
}

function redactLiterals(literals: string, value: string): string {
  if (literals.startsWith('#')) return literals
  const escapes = [...Buffer.from(value)].map((byte) => formatStringLiteral(Uint8Array.of(byte)).slice(1, -1))
  const pattern = escapes.map((text) => (text === '?' ? '\\\\?\\?' : RegExp.escape(text))).join(LITERAL_BREAK)
  // The second alternative consumes an escape sequence, so that no match starts inside one.
  const matcher = new RegExp(`(${pattern})|\\\\(?:[0-7]{3}|.)`, 'g')
  return literals.replace(matcher, (match, found) => (found ? getPlaceholder(escapes.length) : match))
}

/** Binary data and wide strings are written as lists of numbers. */
function redactNumberLists(program: string, value: string): string {
  const units = [[...Buffer.from(value)], [...value].map((character) => character.codePointAt(0))]
  return units.reduce(
    (text, numbers) =>
      text.replace(new RegExp(`\\b${numbers.join(',\\s+')}\\b`, 'g'), () =>
        [...Buffer.from(getPlaceholder(numbers.length))].join(', '),
      ),
    program,
  )
}
