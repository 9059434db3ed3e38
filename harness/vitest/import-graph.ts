import { readFileSync } from 'node:fs'
import { findPackageJSON } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { TestProject } from 'vitest/node'
import { packageRoot } from '../../src/entries/basics.ts'
import { isFile } from '../../src/entries/builds.ts'
import { isHeader } from './header-modules.ts'

/** The result of statically analysing a test file's use of C libraries. */
export interface ImportGraph {
  scripts: string[]
  headers: string[]
  /** Whether the test file may build libraries other than those of `headers`. */
  mayCallLoad: boolean
  hasComputedImport: boolean
  /** The same scripts may load other libraries in the next run, or load them in another process. */
  isDataDriven: boolean
}

const DIST_DIRECTORY = join(packageRoot, 'dist/')
const MEMVET_REFERENCE = /\bmemvet\b/
/** Vite's transform has renamed `import()`. */
const COMPUTED_IMPORT = /__vite_ssr_dynamic_import__\((?!\s*(["'`])[^"'`$]*\1\s*[,)])/
const DIRECTORY_LISTING_CALL = /\b(readdir|opendir|glob)(Sync)?\b/
const SUBPROCESS_MODULE = /child_process|worker_threads|execa|tinyexec/

function dependsOnMemvet(file: string): boolean {
  const manifest = findPackageJSON(pathToFileURL(file))
  return manifest !== undefined && readFileSync(manifest, 'utf8').includes('"memvet"')
}

/** Throws if a module cannot be transformed. */
export async function readImportGraph(project: TestProject, testFile: string): Promise<ImportGraph> {
  const environment = project.vite.environments.ssr
  const { setupFiles, globalSetup } = project.config
  const ids = new Set([testFile, ...[...setupFiles, ...globalSetup].filter((file) => !file.startsWith(DIST_DIRECTORY))])
  const graph = { scripts: [] as string[], headers: [] as string[], mayCallLoad: false, isDataDriven: false }
  let code = ''
  let importsMemvet = false
  // A Set's iterator also visits elements that are added during iteration.
  for (const id of ids) {
    const [file = ''] = id.split('?')
    if (isHeader(id)) graph.headers.push(id)
    else if (file.startsWith(DIST_DIRECTORY)) importsMemvet = true
    else if (file.includes('/node_modules/')) graph.mayCallLoad ||= isFile(file) && dependsOnMemvet(file)
    else if (isFile(file) || id.startsWith('\0')) {
      const result = await environment.transformRequest(id)
      const [moduleCode] = (result?.code ?? '').split('//# sourceMappingURL=')
      code += moduleCode
      if (isFile(file)) graph.scripts.push(file)
      // A global setup file's `load()` calls run outside the workers, and are not recorded.
      graph.isDataDriven ||= globalSetup.includes(id) && MEMVET_REFERENCE.test(moduleCode ?? '')
      for (const imported of environment.moduleGraph.getModuleById(id)?.importedModules ?? [])
        if (imported.id) ids.add(imported.id)
    }
  }
  const usesMemvet =
    importsMemvet || /(["'])memvet(\/\w+)?\1|\bmemvet (run|test|eval|hunt)\b|\/\.bin\/memvet/.test(code)
  const hasComputedImport = COMPUTED_IMPORT.test(code)
  const runsCommand = usesMemvet && SUBPROCESS_MODULE.test(code)
  graph.mayCallLoad ||= hasComputedImport || runsCommand || (usesMemvet && /\bload|sclib/.test(code))
  graph.isDataDriven ||= runsCommand || (usesMemvet && DIRECTORY_LISTING_CALL.test(code))
  return { ...graph, hasComputedImport }
}
