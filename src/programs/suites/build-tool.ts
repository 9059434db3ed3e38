import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { truncateOutput } from '../../build/compile-error.ts'
import { getErrorMessage, MemvetError } from '../../errors.ts'

/** Returns a tool's stdout. Avoids execa, which takes longer to load than CTest takes to run. */
export async function runBuildTool(
  [tool = '', ...args]: string[],
  cwd: string,
  variables?: NodeJS.ProcessEnv,
): Promise<string> {
  const env = { ...process.env, ...variables }
  return (await promisify(execFile)(tool, args, { cwd, env, maxBuffer: 1 << 29 })).stdout
}

export function createListingError(buildDirectory: string, cause: unknown): MemvetError {
  return new MemvetError(
    'LOAD_FAILED',
    `The tests of ${buildDirectory} could not be listed. Configure and build it again on this machine.\n${truncateOutput(getErrorMessage(cause))}`,
  )
}
