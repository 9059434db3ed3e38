import { join, resolve } from 'node:path'
import type { Plugin } from 'vitest/config'
import type { TestProject, Vitest } from 'vitest/node'
import { debuggerIpcDirectory, packageRoot } from '../../src/entries/basics.ts'
import { isBuildFile, type Supervisor } from '../../src/entries/start.ts'
import { getCacheDirectories, getCacheGlobs } from './cache-exclusions.ts'
import { configureForDebugger } from './debugger-config.ts'
import { generateHeaderModule, isHeader, isNativeFile } from './header-modules.ts'
import {
  mapFunctions,
  type PluginOptions,
  toWorkerOptions,
  validatePluginOptions,
  type WorkerOptions,
} from './options.ts'
import { addPluginToProjects, getPlugins } from './projects.ts'
import type { MemvetReporter } from './reporter.ts'
import { warmSupervisors } from './warm-supervisors.ts'

// Modules that are slow to load are imported dynamically, so that the checker can start first.

/** For tests and hooks, unless the user sets a timeout. A cold build or a sweep can exceed vitest's default of 5 s. */
const DEFAULT_TIMEOUT_MS = 300_000
const DIST_DIRECTORY = join(packageRoot, 'dist/')
const SETUP_FILE = join(DIST_DIRECTORY, 'harness/vitest/setup.js')
/** These files are generated as vitest starts, and its watcher would treat the writes as user edits. */
const C_TEST_FILES = /\/\.memvet\/tests[^/]*(\/|$)/
const reporters = new WeakMap<Vitest, MemvetReporter>()
const configuredProjects = new WeakSet<TestProject>()
/** The plugin instances that a root config has added to its projects. */
const inheritedPlugins = new WeakSet<Plugin>()
/** By root directory. A root config is not a project, so any project with the plugin registers the root's reports. */
const rootReports = new Map<string, PluginOptions['report']>()

/** Makes every memory finding fail the test that caused it, and lets tests import C headers. */
export function memvet(options: PluginOptions = {}): Plugin {
  validatePluginOptions(options)
  return createPlugin(options)
}

/** `rootDirectory` is set for a root config's plugin in one of its projects. Paths are then relative to it. */
function createPlugin(options: PluginOptions, rootDirectory?: string): Plugin {
  let workerOptions: WorkerOptions
  let pendingSupervisors: Promise<Map<string, Supervisor>> | undefined
  /** The headers that JS imports, as opposed to those that only C includes. */
  const importedHeaders = new Set<string>()

  const plugin: Plugin = {
    name: 'memvet',
    enforce: 'pre',

    // A project's own plugin comes after an inherited one, and takes precedence.
    apply(config) {
      const instances = getPlugins(config).filter(({ name }) => name === 'memvet')
      const activeInstance = instances.findLast((instance) => !inheritedPlugins.has(instance)) ?? instances[0]
      return !instances.includes(plugin) || activeInstance === plugin
    },

    async config(config, env) {
      const { test } = config
      const directory = rootDirectory ?? resolve(test?.root ?? config.root ?? '.')
      workerOptions = toWorkerOptions(options, directory)
      if (process.env.VITEST) pendingSupervisors ??= warmSupervisors(workerOptions)
      // A project that extends the root's file sees its `projects` too.
      if (test?.projects && !getPlugins(config).some(({ name }) => name === 'vitest:project')) {
        rootReports.set(directory, options.report)
        const root = { directory, env, makePlugin: () => createPlugin({ ...options, report: undefined }, directory) }
        test.projects = await addPluginToProjects(test.projects, root)
      }
      // One copy of memvet must serve the setup file and the tests, even where it is linked and not installed.
      const external = [createPathPrefixPattern(DIST_DIRECTORY)]
      // Node would run an external setup file only once for all of a worker's files.
      const inline = test?.server?.deps?.inline === true ? undefined : [createPathPrefixPattern(SETUP_FILE)]
      const timeouts = {
        testTimeout: test?.testTimeout ?? DEFAULT_TIMEOUT_MS,
        hookTimeout: test?.hookTimeout ?? DEFAULT_TIMEOUT_MS,
      }
      const watch = {
        ignored: [C_TEST_FILES, ...getCacheDirectories().map((cache) => createPathPrefixPattern(`${cache}/`))],
      }
      return { server: { watch }, test: { ...timeouts, server: { deps: { external, inline } } } }
    },

    async configureVitest(context) {
      const { project, vitest } = context
      if (configuredProjects.has(project)) return
      configuredProjects.add(project)
      if (debuggerIpcDirectory) configureForDebugger(vitest, project)
      const base = rootDirectory ?? project.config.root
      project.config.exclude = [...project.config.exclude, ...getCacheGlobs(project.config.dir || project.config.root)]
      const supervisors = await (pendingSupervisors ?? new Map<string, Supervisor>())
      pendingSupervisors = undefined
      vitest.onClose(() => {
        for (const supervisor of supervisors.values()) supervisor.release()
      })
      if (options.cTests) {
        const { addCTests } = await import('./c-test-files.ts')
        await addCTests(project, options.cTests, base, toWorkerOptions(options, base).defaults)
      }
      const provided = {
        ...toWorkerOptions(options, base),
        watch: vitest.config.watch,
        repro:
          resolveReproducerDirectory(options.report, project.config.root) ??
          resolveReproducerDirectory(rootReports.get(vitest.config.root), vitest.config.root),
        isFileIsolated: project.config.isolate,
        supervisors: Object.fromEntries([...supervisors].map(([key, { directory }]) => [key, directory])),
      }
      ;(project.provide as (key: string, value: unknown) => void)('memvet', mapFunctions(provided, String))
      project.config.setupFiles.unshift(SETUP_FILE)
      const { onStackTrace } = project.config
      project.config.onStackTrace = (error, frame) =>
        !frame.file.startsWith(DIST_DIRECTORY) && onStackTrace?.(error, frame)
      const reporter = await ensureReporter(vitest)
      reporter.addOutputs(options.report ?? {}, project.config.root)
      const { extendSelection } = await import('./selection.ts')
      extendSelection(project, toWorkerOptions(options, base))
      // Regenerating a header's module, after each change and in each run, also regenerates its type declarations.
      vitest.vite.watcher.on('all', (_, path) => {
        if (!isHeader(path) && !isNativeFile(path) && !isBuildFile(path)) return
        for (const { moduleGraph } of Object.values(project.vite.environments)) {
          for (const header of importedHeaders)
            for (const module of moduleGraph.getModulesByFile(header) ?? []) moduleGraph.invalidateModule(module)
        }
      })
      context.defineCacheKeyGenerator(({ id }) => (isHeader(id) ? false : undefined))
    },

    async resolveId(source, importer, resolveOptions) {
      if (!isHeader(source) || !importer || isHeader(importer)) return undefined
      const resolved = await this.resolve(source, importer, { ...resolveOptions, skipSelf: true })
      if (resolved && !importedHeaders.has(resolved.id)) {
        importedHeaders.add(resolved.id)
        const graph = this.environment.mode === 'dev' ? this.environment.moduleGraph : undefined
        const cachedModule = graph?.getModuleById(resolved.id)
        if (cachedModule) graph?.invalidateModule(cachedModule)
      }
      return resolved
    },

    async load(id) {
      if (!isHeader(id)) return isNativeFile(id) ? 'export {}' : undefined
      const { prepareHeader } = await import('./prepare-header.ts')
      return generateHeaderModule(id, importedHeaders.has(id) ? await prepareHeader(id, workerOptions) : [])
    },
  }
  if (rootDirectory) inheritedPlugins.add(plugin)
  return plugin
}

function resolveReproducerDirectory(report: PluginOptions['report'], root: string): string | undefined {
  return report?.repro && resolve(root, report.repro)
}

function createPathPrefixPattern(path: string): RegExp {
  return new RegExp(`^(file://|/@fs)?${RegExp.escape(path)}`)
}

async function ensureReporter(vitest: Vitest): Promise<MemvetReporter> {
  const { MemvetReporter } = await import('./reporter.ts')
  let reporter = reporters.get(vitest)
  if (!reporter || !vitest.config.reporters.includes(reporter)) {
    reporter = new MemvetReporter(vitest)
    reporters.set(vitest, reporter)
    // Added here, since a reporter returned from `config` would replace vitest's default ones.
    vitest.config.reporters.push(reporter)
    vitest.config.reporters.unshift(reporter.shardAnnotator)
    reporter.addOutputs(rootReports.get(vitest.config.root) ?? {}, vitest.config.root)
  }
  return reporter
}
