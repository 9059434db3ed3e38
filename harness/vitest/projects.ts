import { existsSync, readFileSync, statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { basename, dirname, join, relative, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type {
  ConfigEnv,
  Plugin,
  TestProjectConfiguration,
  TestProjectInlineConfiguration,
  ViteUserConfig,
} from 'vitest/config'
import { requireLazily } from '../../src/entries/basics.ts'

/** vitest applies a root config's plugins only to projects that extend it. This module adds memvet's to the others. */

export interface RootConfig {
  directory: string
  env: ConfigEnv
  /** Creates a copy of the root's plugin, which is disabled in a project that has its own. */
  makePlugin(): Plugin
}

const CONFIG_NAME = /^vite(?:st)?(?:\.[\w-]+)?\.config\./
/** In vitest's order of preference. */
const CONFIG_FILES = ['vitest.config', 'vite.config'].flatMap((name) =>
  ['ts', 'mts', 'cts', 'js', 'mjs', 'cjs'].map((extension) => `${name}.${extension}`),
)

export function getPlugins({ plugins = [] }: ViteUserConfig): Plugin[] {
  return (plugins as unknown[]).flat(Number.POSITIVE_INFINITY).filter(Boolean) as Plugin[]
}

export async function addPluginToProjects(
  definitions: TestProjectConfiguration[],
  root: RootConfig,
): Promise<TestProjectConfiguration[]> {
  const addPlugin = (project: TestProjectInlineConfiguration): TestProjectInlineConfiguration => {
    const inherits = project.extends === true || project.extends === undefined
    return inherits ? project : { ...project, plugins: [...(project.plugins ?? []), root.makePlugin()] }
  }
  const inline = definitions
    .filter((definition) => typeof definition !== 'string')
    .map((definition) =>
      typeof definition === 'function'
        ? async (env: ConfigEnv) => addPlugin(await definition(env))
        : Promise.resolve(definition).then(addPlugin),
    )
  const patterns = definitions.filter((definition) => typeof definition === 'string')
  const paths = findProjects(patterns, root.directory)
  const convertedProjects = await Promise.all(paths.map((path) => toInlineProject(path, root)))
  if (convertedProjects.every((project) => !project)) return [...inline, ...patterns]
  // These go last, since an inline project with no name is named by its position.
  const pathProjects = paths.map((path, index) =>
    convertedProjects[index] ? addPlugin(convertedProjects[index]) : `./${relative(root.directory, path)}`,
  )
  return [...inline, ...pathProjects]
}

/** Returns each project's config file, or its directory if it has none. */
function findProjects(definitions: string[], root: string): string[] {
  if (definitions.length === 0) return []
  const { globSync, isDynamicPattern } = requireLazily('tinyglobby') as typeof import('tinyglobby')
  const patterns = definitions.map((definition) => definition.replace('<rootDir>', root))
  const literalPaths = patterns.filter((pattern) => !isDynamicPattern(pattern))
  const matches = globSync(
    patterns.filter((pattern) => !literalPaths.includes(pattern)),
    {
      cwd: root,
      dot: true,
      onlyFiles: false,
      expandDirectories: false,
      ignore: ['**/node_modules/**', '**/*.timestamp-*', '**/.DS_Store'],
    },
  )
  const paths = [...literalPaths, ...matches].map((path) => resolve(root, path))
  const findConfigFile = (path: string): string | undefined =>
    CONFIG_FILES.map((name) => join(path, name)).find(existsSync)
  return [...new Set(paths.map((path) => findConfigFile(path) ?? path))]
}

/**
 * Converts a project path to an equivalent inline project, since only an inline project can be given a plugin.
 * Returns undefined for a project that needs no plugin, or that vitest will reject.
 */
async function toInlineProject(path: string, root: RootConfig): Promise<TestProjectInlineConfiguration | undefined> {
  const stats = statSync(path, { throwIfNoEntry: false })
  if (stats?.isDirectory()) return { extends: false, root: path, test: { name: getDefaultProjectName(path) } }
  if (!stats || !CONFIG_NAME.test(basename(path))) return undefined
  const config = await readConfig(path, root.env)
  if (!config || getPlugins(config).some(({ name }) => name === 'memvet')) return undefined
  const { name, tags, projects, root: testRoot } = config.test ?? {}
  // An inline project cannot contain nested projects.
  if (projects) return undefined
  const directory = dirname(path)
  const { label, color } = typeof name === 'string' ? { label: name, color: undefined } : { ...name }
  return {
    extends: path,
    root: resolve(directory, testRoot ?? config.root ?? '.'),
    test: { name: { label: label || getDefaultProjectName(directory), color }, tags },
  }
}

async function readConfig(path: string, env: ConfigEnv): Promise<ViteUserConfig | undefined> {
  // Resolves vitest's own Vite, which memvet cannot import by name under a strict package manager.
  const vitePath = createRequire(requireLazily.resolve('vitest/package.json')).resolve('vite')
  const { loadConfigFromFile } = (await import(pathToFileURL(vitePath).href)) as typeof import('vite')
  try {
    return (await loadConfigFromFile(env, path, dirname(path), 'silent'))?.config
  } catch {
    // vitest loads the same config, and reports the error.
    return undefined
  }
}

function getDefaultProjectName(directory: string): string {
  const manifest = join(directory, 'package.json')
  const { name } = existsSync(manifest) ? (JSON.parse(readFileSync(manifest, 'utf8')) as { name?: unknown }) : {}
  return typeof name === 'string' && name ? name : basename(directory)
}
