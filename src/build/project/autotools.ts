import { existsSync, readFileSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { splitShellWords } from '../../split-flags.ts'
import { findProgram } from '../../system/find-program.ts'
import { parseCompilerFlags } from '../compiler-flags.ts'
import type { BuildSystem, LibraryTarget } from './build-system.ts'
import type { BuildTree } from './build-tree.ts'
import { getJobsFlag, requireTool } from './tools.ts'

/** The variables of one directory's Makefile, as variables.mk prints them. */
interface Makefile {
  directory: string
  words(name: string): string[]
}

/** Without Automake, the project's existing `configure` is used as it is, regardless of file timestamps. */
const NO_REGENERATION_VARIABLES = ['ACLOCAL=:', 'AUTOCONF=:', 'AUTOHEADER=:', 'AUTOMAKE=:']

/** Builds in the copy of the sources, since many Autotools projects do not support out-of-tree builds. */
export const AUTOTOOLS: BuildSystem = {
  async configure(tree) {
    requireTool('make')
    const script = join(tree.sourceDirectory, 'configure')
    const step = { cwd: tree.sourceDirectory, env: tree.getCompilerEnvironment() }
    if (canRegenerate() || !existsSync(script))
      await tree.runTool(requireTool('autoreconf', 'autoconf automake libtool'), ['--force', '--install'], step)
    const args = ['--disable-shared', '--enable-static', '--enable-dependency-tracking', '--enable-maintainer-mode']
    await tree.runTool('sh', [script, '--disable-option-checking', ...args, ...tree.project.args], step)
  },

  async readOutline(tree) {
    const makefiles = await readMakefiles(tree, tree.sourceDirectory)
    const targets = makefiles.flatMap(({ directory, words }) =>
      getLibraryFiles(words).map(
        (file): LibraryTarget => ({
          name: getLibraryName(file),
          kind: 'static',
          sources: words(`sources:${file}`).map((path) => resolve(directory, path)),
          isInstalled: words('installed').includes(file),
          isBundled: words('hidden').includes(file),
        }),
      ),
    )
    const installed = makefiles.flatMap(({ directory, words }) =>
      words('headers').map((path) => resolve(directory, path)),
    )
    return { name: basename(tree.project.dir), targets, installed }
  },

  async build(tree, { name }) {
    const makefiles = await readMakefiles(tree, tree.sourceDirectory)
    const findLibraryFile = ({ words }: Makefile): string | undefined =>
      getLibraryFiles(words).find((file) => getLibraryName(file) === name)
    const makefile = makefiles.find(findLibraryFile) as Makefile
    const { directory, words } = makefile
    const file = findLibraryFile(makefile) as string
    let earlierOutput = ''
    // Automake has no rules across directories, so those with other libraries or generated files are built in order.
    for (const other of makefiles.filter((candidate) => candidate !== makefile)) {
      const goals = [...other.words('generated'), ...getLibraryFiles(other.words)]
      // A failure here matters only if the target needs these goals, and then the target's own build fails too.
      if (goals.length === 0) continue
      const { ok, all } = await tree.tryRunTool('make', getMakeArgs(goals), {
        cwd: other.directory,
        isCompileStep: true,
      })
      if (!ok) earlierOutput += `${all}\n`
    }
    for (const goals of [words('generated'), [file]])
      if (goals.length > 0)
        await tree.runTool('make', getMakeArgs(goals), { cwd: directory, isCompileStep: true, earlierOutput })
    const linkArgs = [...getLinkArgs(join(directory, file)), ...words('libraries')]
    return {
      flags: parseCompilerFlags(words(`flags:${file}`), directory),
      libraries: linkArgs.filter((argument) => !argument.startsWith('-')),
      ldflags: linkArgs.filter((argument) => argument.startsWith('-')),
      sources: [],
    }
  },
}

function canRegenerate(): boolean {
  return Boolean(findProgram('autoreconf') && findProgram('automake'))
}

function getMakeArgs(goals: string[]): string[] {
  return ['--silent', getJobsFlag(), ...(canRegenerate() ? [] : NO_REGENERATION_VARIABLES), ...goals]
}

function getLibraryFiles(words: Makefile['words']): string[] {
  return [...words('hidden'), ...words('installed')]
}

function getLibraryName(file: string): string {
  return basename(file).replace(/^lib|\.l?a$/g, '')
}

/** Returns the Makefiles in Automake's build order: each directory after its subdirectories. */
async function readMakefiles(tree: BuildTree, directory: string): Promise<Makefile[]> {
  if (!existsSync(join(directory, 'Makefile.am'))) return []
  const args = [
    '-f',
    'Makefile',
    '-f',
    join(tree.helpersDirectory, 'variables.mk'),
    ...getMakeArgs(['memvet-variables']),
  ]
  const output = await tree.runTool('make', args, { cwd: directory })
  const values = new Map([...output.matchAll(/^memvet (\S+) (.*)$/gm)].map(([, name, value]) => [name, value]))
  const words = (name: string): string[] => splitShellWords(values.get(name) ?? '')
  const makefiles: Makefile[] = []
  for (const child of words('subdirectories').filter((name) => name !== '.'))
    makefiles.push(...(await readMakefiles(tree, join(directory, child))))
  return [...makefiles, { directory, words }]
}

/** Expands a libtool `.la` file to its library and that library's dependencies. Returns other paths unchanged. */
function getLinkArgs(path: string): string[] {
  if (!path.endsWith('.la')) return [path]
  const text = readFileSync(path, 'utf8')
  const readField = (name: string): string => new RegExp(`^${name}='(.*)'$`, 'm').exec(text)?.[1] ?? ''
  const directory = /^installed=yes$/m.test(text) ? dirname(path) : join(dirname(path), '.libs')
  const dependencies = splitShellWords(`${readField('inherited_linker_flags')} ${readField('dependency_libs')}`)
  return [join(directory, readField('dlname') || readField('old_library')), ...dependencies.flatMap(getLinkArgs)]
}
