import { basename, dirname, extname, relative } from 'node:path'
import { globSync } from 'tinyglobby'
import { readSource } from '../../../src/entries/builds.ts'
import { isBuildDirectory } from '../../../src/entries/projects.ts'

/** Classifies the files of the working directory by name. Paths are relative to that directory. */

/** Directories that never contain the project's own files. */
const IGNORED_GLOBS = ['**/node_modules/**', '**/CMakeFiles/**', '**/meson-private/**']
const createWordPattern = (names: string): RegExp => new RegExp(`(^|[/_.-])(${names})([/_.-]|$)`, 'i')
const createDirectoryPattern = (names: string): RegExp => new RegExp(`(^|/)(${names})/`, 'i')
const CONSUMER_NAMES =
  'tests?|testing|testsuite|unittests?|examples?|samples?|demos?|bench(marks?)?|(oss)?fuzz(ers?|ing)?'
const CONSUMER_DIRECTORY = createDirectoryPattern('t|docs?|tools|programs|apps?|cli|scripts')
const CONSUMER_PATH = createWordPattern(CONSUMER_NAMES)
const OTHER_PLATFORM_PATH = createWordPattern(
  'win|win32|win64|windows|wince|msvc|mingw|msdos|dos|os2|os400|vms|amiga|darwin|macos|macosx|osx|apple|ios|android|(free|open|net)bsd|solaris|sunos|aix|haiku|qnx|wasm|emscripten',
)
const DEPRECATED_PATH = createWordPattern('deprecated|obsolete|legacy|attic|old|contrib')
const VENDORED_DIRECTORY = createDirectoryPattern('third[-_]?party|3rdparty|vendor|deps|_deps|extern(al)?|subprojects')
const MAIN_DEFINITION = /^\s*(?:\w+\s+)*main\s*\([^;]*$/m

export const SOURCE_GLOB = '**/*.{c,cc,cpp,cxx}'

export function findFiles(pattern: string | string[]): string[] {
  return globSync(pattern, { ignore: IGNORED_GLOBS, followSymbolicLinks: false }).sort()
}

/** Like `findFiles`, but excludes files that an earlier CMake or Meson build generated or copied. */
export function findNonGeneratedFiles(pattern: string): string[] {
  const isInBuildDirectory = (path: string): boolean =>
    path !== '.' && (isBuildDirectory(path) || isInBuildDirectory(dirname(path)))
  return findFiles(pattern).filter((path) => !isInBuildDirectory(dirname(path)))
}

export function getStem(path: string): string {
  return basename(path, extname(path))
}

export function toRelativePath(path: string): string {
  return relative('.', path) || '.'
}

/** Whether `path` belongs to code that uses the library: tests, examples or programs. */
export function isConsumerCode(path: string): boolean {
  return CONSUMER_PATH.test(path) || CONSUMER_DIRECTORY.test(path)
}

export function isVendored(path: string): boolean {
  return VENDORED_DIRECTORY.test(path)
}

/** Returns why `path` is not part of the library on this platform, or `undefined` if it may be. */
export function findSkipReason(path: string): string | undefined {
  if (isConsumerCode(path)) return 'tests, examples or tools'
  if (OTHER_PLATFORM_PATH.test(path)) return 'for another platform'
  return DEPRECATED_PATH.test(dirname(path)) || /deprecated/i.test(path) ? 'deprecated or contributed' : undefined
}

/** Returns the text of the file at `path`, with each comment replaced by a space. */
export function readCodeWithoutComments(path: string): string {
  return readSource(path).replace(/"(?:\\.|[^"\\\n])*"|\/\*[\s\S]*?\*\/|\/\/.*/g, (text) =>
    text[0] === '"' ? text : ' ',
  )
}

export interface IncludeDirective {
  name: string
  isQuoted: boolean
}

export function parseIncludes(text: string): IncludeDirective[] {
  const matches = [...text.matchAll(/^[ \t]*#[ \t]*include[ \t]*(["<])([^">\n]+)/gm)]
  return matches.map(([, quote, name]) => ({ name: name as string, isQuoted: quote === '"' }))
}

/** Returns the lines of `code` that no `#if` encloses. */
export function stripConditionalBlocks(code: string): string {
  let depth = 0
  const isUnconditional = (line: string): boolean => {
    if (/^\s*#\s*if/.test(line)) depth++
    if (/^\s*#\s*endif/.test(line)) depth--
    return depth === 0
  }
  return code.split('\n').filter(isUnconditional).join('\n')
}

/** Ignores a `main` inside an `#ifdef`, which a library's source may have for its own tests. */
export function definesMain(source: string): boolean {
  return MAIN_DEFINITION.test(stripConditionalBlocks(readCodeWithoutComments(source)))
}

/** Formats the first five `items` and the count of the rest, for a message. */
export function formatTruncatedList(items: string[]): string {
  const listedItems = items.slice(0, 5).join(', ')
  return items.length > 5 ? `${listedItems} and ${items.length - 5} more` : listedItems
}
