import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

/** CMake's File API: the parts of its codemodel object that memvet reads. */

export interface CompileGroup {
  language: string
  compileCommandFragments?: { fragment: string }[]
  includes?: { path: string }[]
  defines?: { define: string }[]
}

export interface CMakeTarget {
  name: string
  type: string
  /** Relative to the build directory. */
  artifacts?: { path: string }[]
  /** Relative to the source directory. */
  sources: { path: string }[]
  paths: { build: string }
  compileGroups?: CompileGroup[]
  link?: { language: string; commandFragments?: { fragment: string; role: string }[] }
  install?: unknown
}

interface JsonFileReference {
  jsonFile: string
}

interface CodemodelConfiguration {
  projects: { name: string }[]
  directories: JsonFileReference[]
  targets: (JsonFileReference & { name: string })[]
}

interface Installer {
  type: string
  paths?: (string | { from: string })[]
}

const FILE_API_DIRECTORY = '.cmake/api/v1'

/** Makes the next configure step write a codemodel reply. */
export function writeFileApiQuery(buildDirectory: string): void {
  const directory = join(buildDirectory, FILE_API_DIRECTORY, 'query/client-memvet')
  mkdirSync(directory, { recursive: true })
  writeFileSync(join(directory, 'codemodel-v2'), '')
}

export class FileApiReply {
  readonly #directory: string
  readonly #objects: (JsonFileReference & { kind: string })[]
  readonly #configuration: CodemodelConfiguration

  constructor(build: string) {
    this.#directory = join(build, FILE_API_DIRECTORY, 'reply')
    const indexes = readdirSync(this.#directory).filter((name) => name.startsWith('index-'))
    const newest = indexes.sort().at(-1) as string
    this.#objects = this.#readJsonFile<{ objects: (JsonFileReference & { kind: string })[] }>({
      jsonFile: newest,
    }).objects
    this.#configuration = this.#readObject<{ configurations: [CodemodelConfiguration] }>('codemodel').configurations[0]
  }

  get projectName(): string {
    return this.#configuration.projects[0]?.name ?? ''
  }

  get targetNames(): string[] {
    return this.#configuration.targets.map(({ name }) => name)
  }

  /** An interface library has no entry. */
  target(name: string): CMakeTarget | undefined {
    const reference = this.#configuration.targets.find((target) => target.name === name)
    return reference && this.#readJsonFile(reference)
  }

  /** The paths are relative to the source directory. */
  readInstalledPaths(): string[] {
    const installers = this.#configuration.directories.flatMap(
      (directory) => this.#readJsonFile<{ installers: Installer[] }>(directory).installers,
    )
    return installers
      .filter(({ type }) => ['file', 'directory', 'fileSet'].includes(type))
      .flatMap(({ paths = [] }) => paths.map((path) => (typeof path === 'string' ? path : path.from)))
  }

  #readObject<T>(kind: string): T {
    return this.#readJsonFile(this.#objects.find((object) => object.kind === kind) as JsonFileReference)
  }

  #readJsonFile<T>({ jsonFile }: JsonFileReference): T {
    return JSON.parse(readFileSync(join(this.#directory, jsonFile), 'utf8'))
  }
}
