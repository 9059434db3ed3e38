import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { shortenPath } from '../../findings/format-findings.ts'
import { createOptionError } from '../../options.ts'

/** Ninja's log has a line for each file that was built, with its path in the fourth column. */
function listBuiltFiles(topDirectory: string): string[] {
  const path = join(topDirectory, '.ninja_log')
  const lines = existsSync(path) ? readFileSync(path, 'utf8').split('\n') : []
  const files = new Set(lines.flatMap((line) => line.split('\t')[3] ?? []))
  return [...files].filter((file) => existsSync(resolve(topDirectory, file)))
}

/**
 * Chooses among the configurations of a Ninja Multi-Config build: `requested`, or else the first of those with the most
 * built files. A test's command may not show the configuration, since it may start with a launcher or a shell.
 */
export function chooseConfig(topDirectory: string, cachedOrder: string[], requested: string | undefined): string {
  const generated = readdirSync(topDirectory).flatMap((name) => /^build-(.+)\.ninja$/.exec(name)?.[1] ?? [])
  const configs = [...new Set([...cachedOrder, ...generated])].filter((config) => generated.includes(config))
  if (requested) {
    if (configs.some((config) => config.toLowerCase() === requested.toLowerCase())) return requested
    throw createOptionError(
      `${shortenPath(topDirectory) || '.'} has no configuration "${requested}". Choose one of ${configs.join(', ')}.`,
    )
  }
  const builtFiles = listBuiltFiles(topDirectory).map((file) => file.replace(`${topDirectory}/`, ''))
  const fileCounts = configs.map((config) => builtFiles.filter((file) => file.includes(`/${config}/`)).length)
  return configs[fileCounts.indexOf(Math.max(...fileCounts))] ?? ''
}
