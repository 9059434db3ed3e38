import { readdirSync } from 'node:fs'
import { delimiter } from 'node:path'
import { findProgram } from '../../system/find-program.ts'
import { computeDigest, tryRealPath } from '../file-stamps.ts'

/** The part of the environment that a project's build depends on. */
export interface EnvironmentSnapshot {
  /** The variable names that the build files reference, with a space around each. */
  names: string
  digest: string
  searchPath: string
  /** The real path of each program that the build searched for on PATH, or '' if it was not found. */
  programs: Record<string, string>
}

/** Variables that the build tools read even if no build file references them. */
const TOOL_VARIABLE =
  /^(CC|CXX|CPP|AR|AS|LD|NM|RANLIB|STRIP|LIBS|M4|MAKE|LD_LIBRARY_PATH|PYTHONPATH)$|^(CMAKE|MESON|NINJA|PKG_CONFIG|BOOST|NIX|ACLOCAL|AUTO)|FLAGS(_|$)|_(ROOT|DIR|LD|FOR_BUILD)$|_cv_/
/** Variables that differ between terminals, or that the build overrides. PATH is compared by its resolved programs. */
const IRRELEVANT_VARIABLE =
  /^(PATH|PWD|OLDPWD|_|SHLVL|SHELL|TERM|COLUMNS|LINES|TMPDIR|MAKEFLAGS|MAKELEVEL|MFLAGS|LANG|LANGUAGE|\w*COLOR\w*)$|^(LC|XDG|MEMVET|npm)_|^VITEST/
/** Only some processes of a vitest run have these variables, but all must share one build. */
const VITEST_DEFAULTS: Record<string, string> = {
  ...{ MODE: 'test', NODE_ENV: 'test', TEST: 'true' },
  ...{ DEV: '1', PROD: '', SSR: '1', BASE_URL: '/' },
}

export function getBuildEnvironment(): NodeJS.ProcessEnv {
  const isFromVitest = (name: string, value?: string): boolean =>
    'VITEST' in process.env && VITEST_DEFAULTS[name] === value
  return Object.fromEntries(Object.entries(process.env).filter(([name, value]) => !isFromVitest(name, value)))
}

function digestVariables(names: string): string {
  const isRelevant = (name: string): boolean =>
    (TOOL_VARIABLE.test(name) || names.includes(` ${name} `)) && !IRRELEVANT_VARIABLE.test(name)
  const entries = Object.entries(getBuildEnvironment()).filter(([name]) => isRelevant(name))
  return computeDigest(JSON.stringify(entries.sort()))
}

function resolveProgram(name: string): string {
  const path = findProgram(name)
  return (path && tryRealPath(path)) ?? ''
}

export function takeEnvironmentSnapshot(variableNames: Set<string>, programNames: Set<string>): EnvironmentSnapshot {
  const names = ` ${[...variableNames].join(' ')} `
  const programs = Object.fromEntries([...programNames].map((name) => [name, resolveProgram(name)]))
  return { names, digest: digestVariables(names), searchPath: process.env.PATH ?? '', programs }
}

/** A program that is no longer on PATH changes nothing, since an unchanged project needs no build tool. */
export function hasEnvironmentChanged({ names, digest, searchPath, programs }: EnvironmentSnapshot): boolean {
  if (digestVariables(names) !== digest) return true
  const [previous = [], current = []] = [searchPath, process.env.PATH ?? ''].map((path) => path.split(delimiter))
  while (current.length > 0 && current.at(-1) === previous.at(-1)) for (const list of [previous, current]) list.pop()
  const affectedNames = new Set([...previous, ...current].flatMap(listSearchDirectory))
  return Object.entries(programs).some(
    ([name, path]) => affectedNames.has(name) && !['', path].includes(resolveProgram(name)),
  )
}

function listSearchDirectory(directory: string): string[] {
  try {
    return readdirSync(directory)
  } catch {
    // A PATH search also skips an unreadable directory.
    return []
  }
}
