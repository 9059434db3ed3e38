import { basename } from 'node:path'
import { CompileCommands } from '../../../src/entries/projects.ts'
import { type BuildStrategy, type FailureReporter, normalizeLibraryName } from './build-strategy.ts'
import {
  definesMain,
  findFiles,
  findSkipReason,
  getStem,
  isConsumerCode,
  isVendored,
  toRelativePath,
} from './classify-files.ts'
import { inferIncludeDirs } from './include-dirs.ts'

/** Derives build strategies from the artifacts of an earlier build. */

export function* generateCompileCommandsStrategies(reportFailure: FailureReporter): Generator<BuildStrategy> {
  const paths = findFiles(['compile_commands.json', '{*,*/*}/compile_commands.json']).sort(
    (a, b) => a.length - b.length,
  )
  for (const compileCommands of paths.slice(0, 1)) {
    let allSources: string[]
    try {
      allSources = new CompileCommands(compileCommands).sources.map(toRelativePath)
    } catch (error) {
      reportFailure(compileCommands, error)
      continue
    }
    const sources = allSources.filter(
      (source) => !isConsumerCode(source) && !source.includes('CMakeFiles/') && !definesMain(source),
    )
    if (sources.length === 0) continue
    yield {
      origin: `with the flags in ${compileCommands}`,
      names: [],
      getOptionCandidates: () => [{ compileCommands, sources }],
    }
  }
}

export function* generatePrebuiltStrategies(): Generator<BuildStrategy> {
  const libraryPaths = findFiles(['**/*.{so,a}', '**/.libs/*.{so,a}']).filter(
    (path) => !findSkipReason(path) && !isVendored(path),
  )
  if (libraryPaths.length === 0) return
  const selectLibraries = (header: string): string[] => {
    const names = [getStem(header), basename(process.cwd())].map(normalizeLibraryName)
    const matchingPaths = libraryPaths.filter((path) => names.includes(normalizeLibraryName(getStem(path))))
    const isSingleLibrary = new Set(libraryPaths.map(getStem)).size === 1
    // Prefer a shared object: it records its dependencies, and is always position-independent.
    return (isSingleLibrary ? libraryPaths : matchingPaths).toSorted(
      (a, b) => Number(a.endsWith('.a')) - Number(b.endsWith('.a')),
    )
  }
  yield {
    origin: 'by you: the config names the library that is there now, so build it again after each edit',
    names: libraryPaths.map(getStem),
    getOptionCandidates: (header) =>
      selectLibraries(header)
        .slice(0, 2)
        .map((library) => ({ library: [library], includeDirs: inferIncludeDirs([header]) })),
  }
}
