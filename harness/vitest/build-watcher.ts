import { existsSync } from 'node:fs'
import { basename } from 'node:path'
import type { TestModule, Vitest } from 'vitest/node'
import { isLookedUp } from '../../src/entries/builds.ts'
import { isBuildFile } from '../../src/entries/start.ts'
import { isHeader, isNativeFile, SOURCE_QUERY } from './header-modules.ts'
import { getTaskRecord, type TaskRecord } from './task-record.ts'

/** Registers the build inputs of each test file's libraries with watch mode. */
export class BuildWatcher {
  readonly #vitest: Vitest
  /** By test file. */
  readonly #records = new Map<string, { file: string; record: TaskRecord }>()

  constructor(vitest: Vitest) {
    this.#vitest = vitest
    vitest.vite.watcher.on('all', (event, path) => this.#handleFileEvent(event, path))
  }

  async trackModule(module: TestModule): Promise<void> {
    const record = getTaskRecord({ meta: module.meta() })
    if (!record) return
    this.#records.set(module.id, { file: module.moduleId, record })
    const inputs = (record.inputs ?? []).filter(existsSync)
    this.#vitest.vite.watcher.add(inputs)
    // A library from `load()` is not an import, so its inputs are added to the module graph explicitly.
    for (const { moduleGraph } of Object.values(module.project.vite.environments)) {
      const importer = moduleGraph.getModuleById(module.moduleId)
      if (!importer) continue
      for (const file of inputs.filter(isInModuleGraph))
        (await moduleGraph.ensureEntryFromUrl(`/@fs${file}${SOURCE_QUERY}`)).importers.add(importer)
    }
  }

  /** Handles what the module graph cannot represent: other file types, and created or deleted files. */
  #handleFileEvent(event: string, path: string): void {
    if (event === 'change' && isInModuleGraph(path)) return
    for (const { file, record } of this.#records.values()) {
      const canFixBuild = record.buildFailed && isBuildFile(path)
      const isRelevant =
        canFixBuild || record.inputs?.includes(path) || (event !== 'change' && canShadowInput(path, record))
      if (isRelevant && existsSync(file)) this.#vitest.watcher.onFileChange(file)
    }
  }
}

function isInModuleGraph(path: string): boolean {
  return isHeader(path) || isNativeFile(path)
}

function canShadowInput(path: string, { lookups, buildFailed }: TaskRecord): boolean {
  // A failed build records no lookups.
  if (buildFailed && isInModuleGraph(path)) return true
  if (!lookups || !isLookedUp(basename(path), lookups.names)) return false
  return lookups.directories.some((directory) => path.startsWith(`${directory}/`))
}
