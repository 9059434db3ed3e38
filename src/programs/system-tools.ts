import { existsSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { readInterpreter } from '../binary/elf-program.ts'
import { tryRealPath } from '../build/file-stamps.ts'
import { getProjectRoot, listAncestors } from '../findings/project-files.ts'
import type { RawFinding, RawFrame } from '../findings/raw-finding.ts'
import { isInterposedRun, type ProcessImage } from './run-directory.ts'

/** Distinguishes installed tools, whose errors are not the project's, from the project's programs. Paths are real paths. */

/** As in worker/program-ownership.c. */
const DISTRIBUTION_PATH = /^(\/usr)?\/(s?bin|lib(32|64|exec)?)\/|^\/(nix\/store|gnu\/store|snap)\//
const PREFIX_SUBDIRECTORY = /^\/(s?bin|lib(64|exec)?|[^/]+-conda-[^/]+)\//
/** Programs whose purpose is to run other code. */
const DRIVER_NAME =
  /^(g?make|ninja|cmake|ctest|meson|(ba|da|k|z)?sh|busybox|env|timeout|xargs|perl|python|ruby|lua|node|tclsh)[\d.]*$/
const NON_PROJECT_DIRECTORY = /^(\/usr(\/local)?)?(\/s?bin|\/opt|\/)?$/

/** False for `/`, `/usr` and the like, which may be the working directory but hold the system's own tools. */
export function mayBeProjectDirectory(directory: string): boolean {
  return !NON_PROJECT_DIRECTORY.test(directory)
}

function isInProject(path: string): boolean {
  return mayBeProjectDirectory(getProjectRoot()) && path.startsWith(`${getProjectRoot()}/`)
}

function isPackagedFile(path: string): boolean {
  if (DISTRIBUTION_PATH.test(path)) return !isInProject(path)
  if (path.startsWith('/home/linuxbrew/')) return true
  // A project may be built below a conda prefix.
  const isCondaPrefix = (directory: string): boolean =>
    PREFIX_SUBDIRECTORY.test(path.slice(directory.length)) && existsSync(join(directory, 'conda-meta'))
  return listAncestors(dirname(path)).some(isCondaPrefix)
}

export function isDriverProgram(program: string): boolean {
  return DRIVER_NAME.test(basename(program))
}

/** Outside a package manager's prefix, only the name distinguishes a tool from the project's installed program. */
export function isSystemTool(program: string): boolean {
  if (isPackagedFile(program)) return true
  if (isInProject(program)) return false
  const name = basename(program)
  const hasToolName = name !== 'test' && existsSync(join('/usr/bin', name))
  return isDriverProgram(program) || (hasToolName && /\/s?bin$/.test(dirname(program)))
}

/** Returns the image's ELF binary: for a script, its interpreter. */
function findBinary({ program }: ProcessImage): string {
  return tryRealPath(readInterpreter(program) ?? program) ?? program
}

/** The system tool that an image runs, if it runs one. An installed program that is run by itself is under test. */
export function findSystemTool(image: ProcessImage, images: ProcessImage[]): string | undefined {
  if (isInterposedRun(images)) return undefined
  const binary = findBinary(image)
  if (!isSystemTool(binary)) return undefined
  const isUnderTest =
    image.isFirst && binary === image.program && !isDriverProgram(binary) && images.map(findBinary).every(isSystemTool)
  return isUnderTest ? undefined : binary
}

/** Whether a finding in a process of `tool` involves no code of the project's, in any of its stacks. */
export function isToolFinding({ stack, related }: RawFinding, tool: string): boolean {
  const prefixLibraries = join(dirname(tool), '../lib')
  const isToolFrame = ({ object, file }: RawFrame): boolean => {
    if (!object) return !file
    if (object.includes('/vgpreload_')) return true
    if (file && isInProject(file) && existsSync(file)) return false
    if (object === tool || isPackagedFile(object)) return true
    return !DISTRIBUTION_PATH.test(tool) && object.startsWith(prefixLibraries) && !isInProject(object)
  }
  return [stack, ...related.map((entry) => entry.stack)].every((frames) => frames.every(isToolFrame))
}
