import { join } from 'node:path'
import { readSource } from '../../../src/entries/builds.ts'
import type { BuildSystemName } from '../../../src/entries/projects.ts'
import { findFiles } from './classify-files.ts'

/** A fresh clone often lacks dependencies, such as a submodule, that only its tests, examples and manual need. */

const OPTIONAL_COMPONENT_NAME =
  /(^|[-_])(test(s|ing)?|examples?|docs?|documentation|man(pages)?|bench(marks?)?|fuzz\w*|tools|programs)($|[-_])/i
const NEGATIVE_OPTION_NAME = /(^|[-_])(disable|no|skip|without)[-_]/i

function findComponentOptions(dir: string, fileGlob: string, pattern: RegExp): RegExpExecArray[] {
  const text = findFiles(join(dir, fileGlob)).map(readSource).join('\n')
  return [...text.matchAll(pattern)].filter(([, name = '']) => OPTIONAL_COMPONENT_NAME.test(name))
}

const DISABLE_ARGS_BY_SYSTEM: Record<BuildSystemName, (dir: string) => string[]> = {
  cmake: (dir) => [
    '-DBUILD_TESTING=OFF',
    ...findComponentOptions(dir, '{CMakeLists.txt,cmake/*.cmake}', /option\s*\(\s*([\w-]+)\s/gi).map(
      ([, name = '']) => `-D${name}=${NEGATIVE_OPTION_NAME.test(name) ? 'ON' : 'OFF'}`,
    ),
  ],
  meson: (dir) =>
    findComponentOptions(
      dir,
      '{meson_options.txt,meson.options}',
      /option\s*\(\s*'([\w-]+)'[^)]*?type\s*:\s*'(boolean|feature)'/g,
    ).map(([, name = '', type]) => `-D${name}=${type === 'feature' ? 'disabled' : NEGATIVE_OPTION_NAME.test(name)}`),
  autotools: (dir) =>
    findComponentOptions(dir, 'configure.{ac,in}', /AC_ARG_ENABLE\(\s*\[?([\w-]+)/g).map(
      ([, name]) => `--disable-${name}`,
    ),
}

/** Returns the configure arguments that disable the optional components. */
export function getComponentDisableArgs(dir: string, system: BuildSystemName): string[] {
  return [...new Set(DISABLE_ARGS_BY_SYSTEM[system](dir))]
}
