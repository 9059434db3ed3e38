import type { Frame } from './finding.ts'
import { isCheckerFrame, isMemvetFrame, isSystemFrame } from './frames.ts'
import type { RawFrame } from './raw-finding.ts'
import { resolveSourcePath } from './source-paths.ts'
import { isStandardLibraryFrame } from './standard-library.ts'

/** Returns the frames of `stack` that are shown to the user. */
export function getVisibleFrames(stack: RawFrame[]): RawFrame[] {
  const hostMainIndex = stack.findIndex((frame) => frame.function === 'main' && isMemvetFrame(frame))
  const frames = (hostMainIndex < 0 ? stack : stack.slice(0, hostMainIndex)).filter(
    (frame) => !isMemvetFrame(frame) && !isCheckerFrame(frame),
  )
  // The system frames below the library are only the loader's and those of thread startup.
  const lastIndex = frames.findLastIndex((frame) => !isSystemFrame(frame))
  // Above the library, only the libc function that it called is kept.
  const firstIndex = frames.findIndex((frame) => !isSystemFrame(frame))
  return lastIndex < 0
    ? frames
    : frames.slice(firstIndex > 0 && frames[firstIndex - 1]?.function ? firstIndex - 1 : firstIndex, lastIndex + 1)
}

/** Whether a visible frame is in code that the user could fix. */
export function isUserFrame(frame: Frame): boolean {
  return !isSystemFrame(frame) && !isStandardLibraryFrame(frame)
}

export function toFrame(frame: RawFrame): Frame {
  // Source lines in libc or a standard library would distract from the user's lines.
  const source =
    frame.file && isUserFrame(frame) ? { file: resolveSourcePath(frame.file, frame), line: frame.line } : {}
  // A path in the build cache means nothing to the user, and differs between machines.
  const object =
    frame.object?.endsWith('/library.so') && /library-[\da-f]{32}/.test(frame.object) ? undefined : frame.object
  const fields = Object.entries({ function: frame.function, ...source, object })
  return Object.fromEntries(fields.filter(([, value]) => value !== undefined))
}
