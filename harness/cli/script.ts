import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { createOptionError, getErrorMessage, type LoadOptions } from '../../src/entries/basics.ts'
import type { Library } from '../../src/entries/checks.ts'
import {
  type Body,
  check,
  closeSession,
  type LoadedLibrary,
  loadSession,
  resolveSettings,
  runScope,
  runSteps,
  type Scope,
} from '../../src/entries/checks.ts'
import type { Finding } from '../../src/entries/findings.ts'
import { MemoryError } from '../../src/entries/findings.ts'
import type { Report } from '../../src/entries/reports.ts'
import { captureRecording } from './repro.ts'

/** Runs the user's own JS against a library, for `eval` and `hunt`. */

type Script = (library: Library) => unknown

/** The script's globals in addition to the C names, which shadow them. */
export function getScriptGlobals(library: Library): Record<string, unknown> {
  return { lib: library, check }
}

/** The script's value is that of its last expression. With `await` in it, it must be one expression or `return`. */
export function compileScript(source: string): Script {
  const candidateSources = /\b(await|return)\b/.test(source)
    ? [`(${source}\n)`, `{${source}\n}`].map((body) => `(${/\bawait\b/.test(source) ? 'async ' : ''}() => ${body})()`)
    : [source]
  let syntaxError: unknown
  for (const candidateSource of candidateSources) {
    try {
      new Function(candidateSource)
      const evaluateSource = new Function(
        'extra$',
        'library$',
        'source$',
        'with (extra$) with (library$) return eval(source$)',
      )
      return (library) => evaluateSource(getScriptGlobals(library), library, candidateSource)
    } catch (error) {
      syntaxError = error
    }
  }
  throw createOptionError(`The JavaScript does not parse: ${getErrorMessage(syntaxError)}`)
}

/** A module's default export is given the library. Any other file is run like `-e`. */
export async function readScript(path: string): Promise<Script> {
  let source: string
  try {
    source = readFileSync(path, 'utf8')
  } catch (error) {
    throw createOptionError(`The script ${path} cannot be read: ${getErrorMessage(error)}.`)
  }
  if (!/^export\s/m.test(source)) return compileScript(source.replace(/^#!.*/, ''))
  const script: unknown = (await import(pathToFileURL(resolve(path)).href)).default
  if (typeof script !== 'function')
    throw createOptionError(`${path} must export, by default, a function that takes the library.`)
  return script as Script
}

export interface CheckResult {
  findings: Finding[]
  calls: number
  complete: boolean
  /** The incomplete reasons, one sentence for each. */
  unchecked?: string[]
  peak?: Report['peak']
}

/** Runs `body` once as a scope. An exception is printed, and leaves the check incomplete. */
export async function checkBody(body: Body, existingScope?: Scope): Promise<CheckResult> {
  const { scope, thrown } = await runSteps(runScope(body, existingScope))
  if (thrown)
    process.stderr.write(
      `memvet: the JavaScript threw ${thrown.error instanceof Error ? `${thrown.error.name}: ` : ''}${getErrorMessage(thrown.error)}\n`,
    )
  return { findings: scope.findings, calls: scope.checkedCalls, complete: !thrown }
}

/** Loads the library, runs `task`, and closes the library. Findings from loading and closing are reported too. */
export async function runWithLibrary(
  options: LoadOptions,
  task: (loadedLibrary: LoadedLibrary) => Promise<CheckResult>,
): Promise<Report> {
  const settings = resolveSettings(options)
  const { checker } = settings
  let loadedLibrary: LoadedLibrary
  try {
    loadedLibrary = await loadSession(settings)
  } catch (error) {
    if (error instanceof MemoryError)
      return { version: 1, checker, complete: false, calls: 0, findings: error.findings }
    throw error
  }
  const { findings, calls, complete, unchecked = [], peak } = await task(loadedLibrary)
  captureRecording(loadedLibrary)
  const allFindings = [...findings, ...closeSession(loadedLibrary.session, !complete)]
  const incompleteReasons = [
    ...unchecked,
    ...loadedLibrary.session.takeIncompleteReasons().map(({ message }) => message),
  ]
  if (incompleteReasons.length === 0) return { version: 1, checker, complete, calls, peak, findings: allFindings }
  return { version: 1, checker, complete: false, unchecked: incompleteReasons, calls, peak, findings: allFindings }
}
