import { getErrorMessage, toSettings, warnOnce } from '../../src/entries/basics.ts'
import { buildForChecker } from '../../src/entries/checks.ts'
import { generateDeclarations, getDeclarationPath, writeDeclarations } from '../../src/entries/declarations.ts'
import { resolveHeaderOptions, type WorkerOptions } from './options.ts'
import { getWatchedInputs } from './task-record.ts'

/** Builds a header's library once, before the workers load it, and regenerates its types. Returns its input files. */
export async function prepareHeader(header: string, options: WorkerOptions): Promise<string[]> {
  const settings = toSettings(resolveHeaderOptions(header, options))
  const [result] = await Promise.allSettled([buildForChecker(settings)])
  // After a failed build, the worker hits the same error and reports it with its test file.
  if (result.status === 'fulfilled' && !header.includes('/node_modules/')) {
    try {
      writeDeclarations(
        getDeclarationPath(header),
        generateDeclarations(result.value, { ...settings, headers: [header] }),
      )
    } catch (error) {
      warnOnce(`The types for ${header} were not written: ${getErrorMessage(error)}`)
    }
  }
  return getWatchedInputs(settings, result)
}
