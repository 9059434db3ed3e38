import { readFileSync, rmSync, symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { WORKER_DIRECTORY } from '../../build/build-helper.ts'
import { createRunDirectory } from '../../system/run-directory.ts'
import { createListingError, runBuildTool } from './build-tool.ts'

/** Has CTest and CMake evaluate the files of a build directory, through worker/ctest-*.cmake. */

export interface ListedTest {
  name: string
  /** Absent if its program does not exist. */
  command?: string[]
  properties?: { name: string; value: unknown }[]
}

export interface CTestListing {
  tests: ListedTest[]
  cmakeVersion: string
  /** `resourceSpecFile` and `resourceErrorAction` are empty if the project does not set them. */
  resourceSpecFile: string
  resourceErrorAction: string
}

export const CTEST_FILE = 'CTestTestfile.cmake'
const RECORD_SEPARATOR = '\x1e'

async function withOutputDirectory<Result>(
  buildDirectory: string,
  query: (outputDirectory: string, readVariable: (name: string) => string) => Promise<Result>,
): Promise<Result> {
  const outputDirectory = createRunDirectory()
  try {
    return await query(outputDirectory, (name) => readFileSync(join(outputDirectory, name), 'utf8'))
  } catch (error) {
    throw createListingError(buildDirectory, error)
  } finally {
    rmSync(outputDirectory, { recursive: true, force: true })
  }
}

export async function runShowOnly(
  ctest: string,
  cwd: string,
  config: string | undefined,
  variables?: NodeJS.ProcessEnv,
): Promise<ListedTest[]> {
  const command = [ctest, '--show-only=json-v1', ...(config ? ['--build-config', config] : [])]
  const stdout = await runBuildTool(command, cwd, variables)
  // The project's own scripts may print something first.
  return JSON.parse(stdout.slice(stdout.search(/\{\s*"backtraceGraph"/))).tests
}

export function queryTests(ctest: string, buildDirectory: string, config: string | undefined): Promise<CTestListing> {
  return withOutputDirectory(buildDirectory, async (outputDirectory, readVariable) => {
    symlinkSync(join(WORKER_DIRECTORY, 'ctest-listing.cmake'), join(outputDirectory, CTEST_FILE))
    const variables = { MEMVET_BUILD_DIRECTORY: buildDirectory, MEMVET_OUTPUT_DIRECTORY: outputDirectory }
    return {
      tests: await runShowOnly(ctest, outputDirectory, config, variables),
      cmakeVersion: readVariable('CMAKE_VERSION'),
      resourceSpecFile: readVariable('CTEST_RESOURCE_SPEC_FILE'),
      resourceErrorAction: readVariable('CTEST_RESOURCE_ERROR_ACTION'),
    }
  })
}

/** Returns the elements of each of `names`, which are variables of `customFile`. */
export function queryCustomVariables(
  cmake: string,
  customFile: string,
  names: string[],
): Promise<Map<string, string[]>> {
  return withOutputDirectory(dirname(customFile), async (outputDirectory, readVariable) => {
    const variables = { MEMVET_CUSTOM_FILE: customFile, MEMVET_OUTPUT_DIRECTORY: outputDirectory }
    await runBuildTool([cmake, '-P', join(WORKER_DIRECTORY, 'ctest-custom.cmake')], dirname(customFile), variables)
    return new Map(names.map((name) => [name, readVariable(name).split(RECORD_SEPARATOR).slice(0, -1)]))
  })
}
