import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import type { Reporter, TestModule, TestProject, TestRunEndReason, Vitest } from 'vitest/node'
import { assertReplaceable } from '../../src/entries/basics.ts'
import { findSourceFrame, isError } from '../../src/entries/findings.ts'
import {
  createColours,
  type FileFormat,
  formatBriefReport,
  REPORT_OUTPUT,
  type Report,
  writeReport,
} from '../../src/entries/reports.ts'
import { BuildWatcher } from './build-watcher.ts'
import { CoverageRun } from './coverage.ts'
import { pinNoteNames } from './failure.ts'
import { SOURCE_QUERY } from './header-modules.ts'
import { collectLateResults, LATE_RESULTS_KEY, type LateResult } from './late-results.ts'
import { addIncompleteReasons, buildReport, findRunIncompleteReasons, getRunnerTask, walkTasks } from './run-report.ts'
import { findMergeError, getMergedSelection, ShardAnnotator } from './shards.ts'
import { getTaskRecord } from './task-record.ts'

/** These reporters may write to stdout, where a summary would corrupt their output. */
const MACHINE_READABLE_REPORTERS = ['json', 'junit', 'tap', 'tap-flat']
const EXIT_CODE_FINDINGS = 1
const EXIT_CODE_UNCHECKED = 2

/** Prints the final summary and writes the report files, using only `task.meta`. */
export class MemvetReporter implements Reporter {
  readonly shardAnnotator: ShardAnnotator
  readonly #vitest: Vitest
  readonly #watcher: BuildWatcher | undefined
  /** Formats, by absolute path. */
  readonly #outputs = new Map<string, FileFormat>()
  readonly #coverage: CoverageRun
  #lastReport: Report | undefined

  constructor(vitest: Vitest) {
    this.#coverage = new CoverageRun(vitest, () => [...this.#outputs.values()].includes('lcov'))
    this.shardAnnotator = new ShardAnnotator(vitest, this.#coverage)
    this.#vitest = vitest
    this.#watcher = vitest.config.watch ? new BuildWatcher(vitest) : undefined
  }

  onInit(): void {
    if (this.#vitest.projects.every(({ config }) => config.isolate)) return
    const path = collectLateResults((results) => this.#addLateResults(results))
    ;(this.#vitest.provide as (key: string, value: unknown) => void)(LATE_RESULTS_KEY, path)
  }

  addOutputs(outputs: Partial<Record<FileFormat, string>>, root: string): void {
    for (const [format, path] of Object.entries(outputs)) {
      if (!path || format === 'repro') continue
      assertReplaceable(resolve(root, path), REPORT_OUTPUT)
      this.#outputs.set(resolve(root, path), format as FileFormat)
    }
  }

  async onTestModuleEnd(module: TestModule): Promise<void> {
    const tasks = [...walkTasks(getRunnerTask(module))].map(([task]) => task)
    for (const task of tasks) task.result?.errors?.forEach(pinNoteNames)
    const files = tasks.flatMap(
      (task) => getTaskRecord(task)?.findings.flatMap((finding) => findSourceFrame(finding)?.file ?? []) ?? [],
    )
    await Promise.all([...new Set(files)].filter(existsSync).map((file) => registerSourceFile(module.project, file)))
    await this.#watcher?.trackModule(module)
  }

  onTestRunEnd(modules: readonly TestModule[], unhandled: readonly unknown[], reason: TestRunEndReason): void {
    const { config } = this.#vitest
    const report = buildReport(modules, config.root, reason !== 'interrupted' && unhandled.length === 0)
    const { shard, selection } = this.shardAnnotator
    report.shard = shard
    report.coverage = this.#coverage.getMergedCoverage(modules)
    const { isFiltered, nameFilter } = this.#vitest.state.blobs ? getMergedSelection(modules) : selection
    if (isFiltered) report.filtered = true
    const mergeError = this.#vitest.state.blobs && findMergeError(modules, config.root)
    const incompleteReasons = [
      ...(mergeError
        ? [`the merge is not one whole run: ${mergeError}. Merge one blob from each shard of one run.`]
        : []),
      ...(shard ? [] : findRunIncompleteReasons(modules, nameFilter)),
    ]
    addIncompleteReasons(report, incompleteReasons)
    if (incompleteReasons.length > 0 && !config.watch) process.exitCode ||= EXIT_CODE_UNCHECKED
    // A run with no C calls passes, and the summary says that it made none, but its report must not close any alert.
    if (!shard && report.calls === 0) report.complete = false
    this.#lastReport = report
    const reproducers = modules.flatMap((module) => getTaskRecord(getRunnerTask(module))?.reproducers ?? [])
    this.#publishReport(report, reproducers)
  }

  #addLateResults(results: LateResult[]): void {
    const report = this.#lastReport
    if (!report) return
    const test = { file: '', name: "a worker's fixture" }
    for (const { findings, unchecked } of results) {
      report.findings.push(...findings.map((finding) => ({ ...finding, test })))
      addIncompleteReasons(report, unchecked)
    }
    if (results.some(({ findings }) => findings.some(isError))) process.exitCode ||= EXIT_CODE_FINDINGS
    else if (results.some(({ unchecked }) => unchecked.length > 0)) process.exitCode ||= EXIT_CODE_UNCHECKED
    this.#publishReport(report, [])
  }

  #publishReport(report: Report, reproducers: string[]): void {
    const { config, logger } = this.#vitest
    const isMachineReadable = config.reporters.some(
      (reporter) => Array.isArray(reporter) && MACHINE_READABLE_REPORTERS.includes(reporter[0]),
    )
    const brief = formatBriefReport(report, createColours(isMachineReadable ? process.stderr : process.stdout))
    const summary = `${[brief, ...reproducers].join('\n')}\n`
    if (isMachineReadable && !config.outputFile) logger.error(summary)
    else logger.log(summary)
    for (const [path, format] of this.#outputs) writeReport(report, format, config.root, path)
  }
}

/** vitest shows a code frame, and annotates a line on GitHub, only in a file that Vite has transformed. */
async function registerSourceFile(project: TestProject, file: string): Promise<void> {
  await project.vite.environments.ssr?.transformRequest(`/@fs${file}${SOURCE_QUERY}`).catch(() => undefined)
}
