import { existsSync } from 'node:fs'
import { basename, isAbsolute, join, resolve } from 'node:path'
import { splitShellWords } from '../../split-flags.ts'
import { findProgram } from '../../system/find-program.ts'
import { type CompilerFlag, parseCompilerFlags } from '../compiler-flags.ts'
import type { BuildSystem, LibraryTarget } from './build-system.ts'
import type { BuildTree } from './build-tree.ts'
import { type CMakeTarget, FileApiReply, writeFileApiQuery } from './cmake-reply.ts'
import { getJobsFlag, requireTool } from './tools.ts'

/** The name prefix of the target that consumers.cmake adds for each library. */
const CONSUMER_PREFIX = 'memvet_use_'
const TARGET_KINDS: Record<string, LibraryTarget['kind']> = {
  STATIC_LIBRARY: 'static',
  SHARED_LIBRARY: 'shared',
  MODULE_LIBRARY: 'shared',
  OBJECT_LIBRARY: 'object',
}
/** Without this variable, CMake 4 rejects a project that was written for a version before 3.5. */
const env = { CMAKE_POLICY_VERSION_MINIMUM: '3.5' }

export const CMAKE: BuildSystem = {
  async configure(tree) {
    const cmake = requireTool('cmake')
    writeFileApiQuery(tree.buildDirectory)
    const args = [
      ...['-S', tree.sourceDirectory, '-B', tree.buildDirectory, '-Wno-dev', '--no-warn-unused-cli'],
      '-DCMAKE_BUILD_TYPE=Debug',
      '-DCMAKE_POSITION_INDEPENDENT_CODE=ON',
      '-DCMAKE_EXPORT_COMPILE_COMMANDS=ON',
      `-DCMAKE_PROJECT_INCLUDE=${join(tree.helpersDirectory, 'consumers.cmake')}`,
      ...tree.project.args,
    ]
    await tree.runTool(cmake, args, { cwd: tree.sourceDirectory, env: { ...env, CMAKE_GENERATOR: chooseGenerator() } })
  },

  async readOutline(tree) {
    const reply = new FileApiReply(tree.buildDirectory)
    const names = reply.targetNames
      .filter((name) => name.startsWith(CONSUMER_PREFIX))
      .map((name) => name.slice(CONSUMER_PREFIX.length))
    const targets = names.map((name): LibraryTarget => {
      const target = reply.target(name)
      const kind = TARGET_KINDS[target?.type ?? ''] ?? 'interface'
      const isBundled = target?.paths.build.startsWith('_deps/')
      return { name, kind, sources: getTargetSources(target, tree), isInstalled: Boolean(target?.install), isBundled }
    })
    const installed = reply.readInstalledPaths().map((path) => resolve(tree.sourceDirectory, path))
    return { name: reply.projectName, targets, installed }
  },

  async build(tree, { name }) {
    const goal = CONSUMER_PREFIX + name
    await tree.runTool(requireTool('cmake'), ['--build', '.', '--target', goal, getJobsFlag()], {
      isCompileStep: true,
      env,
    })
    const reply = new FileApiReply(tree.buildDirectory)
    const target = reply.target(name)
    const consumer = reply.target(goal) as CMakeTarget
    const interfaceSources = getTargetSources(consumer, tree).filter((path) => basename(path) !== 'memvet-consumer.c')
    const { libraries, ldflags } = getLinkInputs(consumer, tree)
    const artifacts = (target?.artifacts ?? []).map(({ path }) => resolve(tree.buildDirectory, path))
    return {
      flags: [...getCompileFlags(target, tree), ...getCompileFlags(consumer, tree)],
      libraries: [...new Set([...artifacts, ...interfaceSources.filter((path) => path.endsWith('.o')), ...libraries])],
      ldflags,
      sources: interfaceSources.filter((path) => /\.(c|cc|cpp|cxx)$/.test(path)),
    }
  },
}

function chooseGenerator(): string {
  if (findProgram('ninja')) return 'Ninja'
  requireTool('make')
  return 'Unix Makefiles'
}

function getTargetSources(target: CMakeTarget | undefined, tree: BuildTree): string[] {
  return (target?.sources ?? []).map(({ path }) => resolve(tree.sourceDirectory, path))
}

function getCompileFlags(target: CMakeTarget | undefined, tree: BuildTree): CompilerFlag[] {
  const groups = target?.compileGroups ?? []
  const group = groups.find(({ language }) => language === 'C') ?? groups[0]
  const args = [
    ...(group?.includes ?? []).map(({ path }) => `-I${path}`),
    ...(group?.defines ?? []).map(({ define }) => `-D${define}`),
    ...(group?.compileCommandFragments ?? []).flatMap(({ fragment }) => splitShellWords(fragment)),
  ]
  return parseCompilerFlags(args, tree.buildDirectory).filter(([, value]) => !value?.includes('cmake_pch'))
}

function getLinkInputs({ link }: CMakeTarget, tree: BuildTree): { libraries: string[]; ldflags: string[] } {
  const getArgsByRole = (isSelected: (role: string) => boolean): string[] =>
    (link?.commandFragments ?? [])
      .filter(({ role }) => isSelected(role))
      .flatMap(({ fragment }) => splitShellWords(fragment))
  const args = getArgsByRole((role) => role !== 'flags')
  const isPath = (argument: string): boolean =>
    !argument.startsWith('-') && (isAbsolute(argument) || existsSync(join(tree.buildDirectory, argument)))
  // The other flags, such as --no-undefined, apply only to the project's own modules.
  const options = getArgsByRole((role) => role === 'flags').filter((argument) =>
    /^-([lL]|pthread|fopenmp|Wl,--?wrap)/.test(argument),
  )
  return {
    libraries: args.filter(isPath).map((argument) => resolve(tree.buildDirectory, argument)),
    ldflags: [
      ...options,
      ...args.filter((argument) => !isPath(argument)),
      ...(link?.language === 'CXX' ? ['-lstdc++'] : []),
    ],
  }
}
