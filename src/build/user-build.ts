import { basename, dirname, extname, resolve } from 'node:path'
import { isSystemHeader, type Settings } from '../options.ts'
import type { CompileCommands } from './compile-commands.ts'

/** The inputs that the user's build system contributes, through the `project` and `compileCommands` options. */
export interface UserBuildInputs {
  /** All sources that memvet compiles. */
  sources: string[]
  /** Flags for the headers, and for any source that is not in `sourceFlags`. */
  cflags: string[]
  sourceFlags: Map<string, string[]>
  libraries: string[]
  ldflags: string[]
  /** Searched for a header that is in no other directory. */
  fallbackDirectories: string[]
  /** The command prefix for the compiler. */
  compilerLauncher: string[]
  /** The files from which these inputs were read. */
  files: string[]
}

/** `matched` has the files of each pattern in `sources`. `flags` are those that memvet compiles any source with. */
export async function resolveUserBuild(
  settings: Settings,
  matched: string[][],
  flags: string[],
): Promise<UserBuildInputs> {
  const userBuild: UserBuildInputs = {
    sources: matched.flat(),
    cflags: [],
    sourceFlags: new Map(),
    libraries: [],
    ldflags: [],
    fallbackDirectories: [],
    compilerLauncher: [],
    files: [],
  }
  const headers = settings.headers.filter((header) => !isSystemHeader(header))
  if (settings.compileCommands) {
    const { CompileCommands } = await import('./compile-commands.ts')
    const commands = new CompileCommands(settings.compileCommands)
    userBuild.sources = matched.flatMap((files, index) => {
      const isGlob = files[0] !== resolve(settings.base, settings.sources[index] as string)
      const filesWithCommands = files.filter((file) => commands.has(file))
      // A glob also matches files that the user's build omits, such as those for other platforms.
      return isGlob && filesWithCommands.length > 0 ? filesWithCommands : files
    })
    for (const source of userBuild.sources) userBuild.sourceFlags.set(source, commands.getFlags(source).flat())
    userBuild.cflags.push(...commands.getHeaderFlags(findRepresentativeSource(headers, userBuild.sources, commands)))
    userBuild.files.push(commands.path)
  }
  if (settings.project) {
    const { buildProject } = await import('./project/index.ts')
    const { sources, cflags, generatedCodeDirectories, copyRoot, libraries, ldflags, compilerLauncher, inputs } =
      await buildProject(settings.project, settings, flags)
    userBuild.sources.push(...sources)
    // A build may generate a header beside the one that includes it.
    const headerDirectories = headers.map((header) => dirname(header))
    const siblingDirectories = generatedCodeDirectories.filter((directory) => headerDirectories.includes(directory))
    userBuild.cflags.push(
      ...cflags,
      ...siblingDirectories.flatMap((directory) => [`-iquote${directory}`, `-iquote${copyRoot}${directory}`]),
    )
    // An include of a generated header may also be in a nested header, or have a relative path.
    const searched = generatedCodeDirectories.length > 0 ? [...headerDirectories, ...generatedCodeDirectories] : []
    userBuild.fallbackDirectories = searched
      .filter((directory) => !siblingDirectories.includes(directory))
      .map((directory) => copyRoot + directory)
    // A C file that is given as a header replaces its own object file.
    const isReplaced = (path: string): boolean => headers.some((header) => basename(path) === `${basename(header)}.o`)
    userBuild.libraries.push(...libraries.filter((path) => !isReplaced(path)))
    userBuild.ldflags.push(...ldflags)
    userBuild.compilerLauncher = compilerLauncher
    userBuild.files.push(...inputs)
  }
  return { ...userBuild, sources: [...new Set(userBuild.sources)] }
}

/** A header has no compile command, so it uses that of the source with the same stem, or else of the first source. */
function findRepresentativeSource(headers: string[], sources: string[], commands: CompileCommands): string | undefined {
  const getStem = (path: string): string => basename(path, extname(path))
  const candidates = [
    ...headers.filter((header) => commands.has(header)),
    ...(sources.length > 0 ? sources : commands.sources),
  ]
  return candidates.find((source) => headers.some((header) => getStem(header) === getStem(source))) ?? candidates[0]
}
