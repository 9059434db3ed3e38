import { basename } from 'node:path'
import type { Command } from 'commander'
import { isSystemHeader, toSettings } from '../../src/entries/basics.ts'
import { buildInterface } from '../../src/entries/builds.ts'
import { generateDeclarations, getDeclarationPath, writeDeclarations } from '../../src/entries/declarations.ts'
import { addBuildFlags, type BuildFlags, toBuildOptions } from './library-flags.ts'
import { addCommand } from './output.ts'

export function addTypesCommand(program: Command): void {
  const command = addCommand(
    program,
    'types',
    'write TypeScript declarations for headers: add.h gives add.d.h.ts',
    'add.h',
    "'<zlib.h>' -o types/zlib.d.ts",
  )
    .argument('<headers...>', "paths, or system headers as '<zlib.h>'")
    .option('-o, --output <file>', 'write one file for all the headers together')
  addBuildFlags(command).action(async (headers: string[], flags: BuildFlags & { output?: string }) => {
    for (const header of flags.output ? [headers] : headers.map((name) => [name])) {
      const [firstHeader = ''] = header
      const path =
        flags.output ??
        getDeclarationPath(isSystemHeader(firstHeader) ? basename(firstHeader.slice(1, -1)) : firstHeader)
      const settings = toSettings({ ...toBuildOptions(flags), header, checker: 'memcheck' })
      writeDeclarations(path, generateDeclarations(await buildInterface(settings), settings))
      process.stdout.write(`Wrote ${path}\n`)
    }
  })
}
