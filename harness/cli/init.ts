import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { basename, dirname, join, resolve } from 'node:path'
import type { Command } from 'commander'
import { getPackageVersion, MemvetError, packageRoot, requireLazily } from '../../src/entries/basics.ts'
import { runCommand } from '../../src/entries/builds.ts'
import { configureRunner } from '../../src/entries/checks.ts'
import { shortenPath } from '../../src/entries/findings.ts'
import { addCommand } from './output.ts'

export const TSCONFIG = {
  compilerOptions: {
    target: 'es2023',
    lib: ['es2023', 'esnext.disposable'],
    module: 'preserve',
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    allowArbitraryExtensions: true,
    types: ['memvet/vitest'],
  },
  // CMake's time stamps end in .ts.
  exclude: ['**/node_modules', '**/CMakeFiles'],
}
const IMPORT_LINE = "import { memvet } from 'memvet/vitest'"

export function addInitCommand(program: Command): void {
  addCommand(
    program,
    'init',
    'set up the C project in this directory: a config, a first test and a tsconfig. It overwrites nothing',
    '',
    'include/stack.h',
  )
    .argument('[header]', 'the header to test first (default: the likeliest one)')
    .action(runInit)
}

function findPackageDirectory(name: string): string | undefined {
  try {
    return dirname(createRequire(resolve('package.json')).resolve(`${name}/package.json`))
  } catch {
    return undefined
  }
}

/** Returns whether the file was written. `existingPath` is an existing file to keep instead of `path`. */
function createFileIfAbsent(
  path: string,
  text: string,
  existingFileHint = '',
  existingPath = existsSync(path) && path,
): boolean {
  if (!existingPath) writeFileSync(path, text, { flag: 'wx' })
  console.log(existingPath ? `Kept ${existingPath} as it is.${existingFileHint}` : `Created ${path}`)
  return !existingPath
}

function createConfig(pluginCall: string): boolean {
  createFileIfAbsent(
    'package.json',
    `${JSON.stringify({ private: true, type: 'module', scripts: { test: 'vitest run' } }, null, 2)}\n`,
  )
  const plugins = `  plugins: [\n    ${pluginCall},\n  ]`
  return createFileIfAbsent(
    // Vite warns about `import` in a config that Node would treat as CommonJS.
    /"type"\s*:\s*"module"/.test(readFileSync('package.json', 'utf8')) ? 'vitest.config.ts' : 'vitest.config.mts',
    `${IMPORT_LINE}\n\nexport default {\n${plugins},\n}\n`,
    ` It needs:\n  ${IMPORT_LINE}\n${plugins}`,
    readdirSync('.').find((name) => /^vite(st)?\.config\.[cm]?[jt]s$/.test(name)) ?? false,
  )
}

function createFirstTestError(reason: string): MemvetError {
  return new MemvetError(
    'LOAD_FAILED',
    `The first test does not pass yet. Edit the config, then run: npx vitest run\n${reason}`,
  )
}

async function runTest(vitestDirectory: string, testFile: string): Promise<void> {
  const node = { path: process.execPath, leadingArgs: [join(vitestDirectory, 'vitest.mjs')] }
  const { ok, stdout, stderr } = await runCommand(node, ['run', resolve(testFile)], '.')
  if (!ok) throw createFirstTestError(`${stdout}\n${stderr}`)
  console.log(`Ran ${testFile}, and it passed.`)
}

/** memvet is in no registry, so it is installed from an archive of this copy. */
function listInstallCommands(missingPackages: string[]): string[] {
  const { quote } = requireLazily('shlex') as typeof import('shlex')
  const packages = missingPackages.map((name) => (name === 'memvet' ? `./memvet-${getPackageVersion()}.tgz` : name))
  return [
    ...(missingPackages.includes('memvet') ? [`npm pack --ignore-scripts ${quote(packageRoot)}`] : []),
    ...(missingPackages.length > 0 ? [`npm install --save-dev ${packages.join(' ')}`] : []),
  ]
}

async function runInit(headerPath: string | undefined): Promise<void> {
  // No other command needs these modules.
  const [{ detectProject }, { describeDetection }, { formatSmokeTest, formatPluginCall }, { getCTestAdvice }] =
    await Promise.all([
      import('./init/detect-project.ts'),
      import('./init/detection-summary.ts'),
      import('./init/generate-files.ts'),
      import('./init/c-tests.ts'),
    ])
  // Discard the library's output during probes: output caused by wrongly guessed arguments would confuse the user.
  configureRunner({ print: () => {} })
  const project = await detectProject(headerPath && shortenPath(resolve(headerPath)), (text) =>
    console.log(`${text}\n`),
  )
  console.log(`${describeDetection(project).join('\n')}\n`)
  const hasNewConfig = createConfig(formatPluginCall(project))
  const tsconfigHint = ' For typed header imports, it needs "allowArbitraryExtensions": true.'
  createFileIfAbsent('tsconfig.json', `${JSON.stringify(TSCONFIG, null, 2)}\n`, tsconfigHint)
  const testFile = `${basename(project.selectedHeader.file, '.h')}.test.ts`
  const hasNewTest = createFileIfAbsent(testFile, formatSmokeTest(project))
  if (project.failure) throw createFirstTestError(project.failure)
  const missingPackages = ['memvet', 'vitest'].filter((name) => !findPackageDirectory(name))
  if (missingPackages.length === 0 && hasNewConfig && hasNewTest)
    await runTest(findPackageDirectory('vitest') as string, testFile)
  console.log(['\nNext:', ...listInstallCommands(missingPackages), 'npx vitest run'].join('\n  '))
  for (const line of getCTestAdvice()) console.log(line)
}
