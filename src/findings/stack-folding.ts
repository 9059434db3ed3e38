import { formatCount } from '../text.ts'
import type { Frame } from './finding.ts'

/** Shortens a stack for display. Machine-readable reports keep every frame. */

/** Frames that are hidden, and the label that replaces them. */
export interface FoldedFrames {
  label: string
  frames: Frame[]
}

const MAX_DISPLAYED_FRAME_COUNT = 12
/** `functions` is matched against a frame's function, and `files` against the base name of its file or object. */
const FRAMEWORK_PATTERNS: [name: string, functions: RegExp, files: RegExp][] = [
  ['Unity', /^Unity[A-Z]/, /^unity(_fixture)?\.c$/],
  ['cmocka', /^_?cmocka_run_/, /^(lib)?cmocka\.(c$|so)/],
  ['Check', /^(srunner|tcase)_(run|iterate)/, /^libcheck\.so|^check_run\.c$/],
  ['GoogleTest', /^(\w+ )?testing::|^RUN_ALL_TESTS/, /^(lib)?g(test|mock)(_main|-all)?\.(cc$|h$|so)/],
  ['Catch2', /^(\w+ )?Catch::/, /^catch(_amalgamated)?\.[ch]pp$/],
  ['doctest', /^(\w+ )?doctest::/, /^doctest\.h$/],
  ['the standard library', /^(?:[\w:*& ]+ )?<?(std|__gnu_cxx|core|alloc)::/, /^lib(std)?c\+\+\.so/],
  ['Python', /^_?Py(Eval|Object|Run|Vectorcall)_/, /^(lib)?python\d/],
  ['Go', /^runtime\./, /^libgo\.so/],
]

function findFrameworkName({ function: name = '', file, object = '' }: Frame): string | undefined {
  const path = file ?? object
  const fileName = path.slice(path.lastIndexOf('/') + 1)
  return FRAMEWORK_PATTERNS.find(([, functions, files]) => functions.test(name) || files.test(fileName))?.[0]
}

export function isFoldedFrames(entry: Frame | FoldedFrames): entry is FoldedFrames {
  return 'frames' in entry
}

/** Returns the innermost frame with a source line, preferring one outside test frameworks and runtimes. */
export function findPrimaryFrame(stack: Frame[]): Frame | undefined {
  const sourceFrames = stack.filter(({ file, line }) => file && line)
  return sourceFrames.find((frame) => !findFrameworkName(frame)) ?? sourceFrames[0]
}

/** Keeps the framework frame that the user's code called, since it shows what that code was doing. */
function foldFrameworkFrames(stack: Frame[]): (Frame | FoldedFrames)[] {
  const names = stack.map(findFrameworkName)
  const firstUserIndex = stack.findIndex(({ file }, index) => file && !names[index])
  if (firstUserIndex < 0) return stack
  const entries: (Frame | FoldedFrames)[] = []
  for (let start = 0, end = 1; start < stack.length; start = end++) {
    const name = names[start]
    while (name && names[end] === name && end !== firstUserIndex - 1) end++
    const frames = stack.slice(start, end)
    if (name && start !== firstUserIndex - 1)
      entries.push({ label: `${formatCount(frames.length, 'frame')} of ${name}`, frames })
    else entries.push(...frames)
  }
  return entries
}

function foldEntries(entries: (Frame | FoldedFrames)[]): FoldedFrames[] {
  const frames = entries.flatMap((entry) => (isFoldedFrames(entry) ? entry.frames : entry))
  return frames.length > 0 ? [{ label: formatCount(frames.length, 'more frame'), frames }] : []
}

export function foldStack(stack: Frame[]): (Frame | FoldedFrames)[] {
  const entries = foldFrameworkFrames(stack)
  // Any library can put many frames above the user's. The frame that the user's code called is sufficient.
  const firstUserIndex = entries.findIndex((entry) => !isFoldedFrames(entry) && entry.file)
  const start = firstUserIndex > MAX_DISPLAYED_FRAME_COUNT / 2 ? firstUserIndex - 1 : 0
  const end = start + MAX_DISPLAYED_FRAME_COUNT
  return [...foldEntries(entries.slice(0, start)), ...entries.slice(start, end), ...foldEntries(entries.slice(end))]
}
