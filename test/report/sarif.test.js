import { expect, test } from 'vitest'
import { createDirectory, runCli, runCompiler } from '../helpers/index.js'

const SOURCE = `#include <stdlib.h>
static char *make(void) { return malloc(1); }
static void drop(char *block) { free(block); }
static int peek(char *block) { return *block; }
int main(void) {
  char *block = make();
  drop(block);
  peek(block);
  return 0;
}`

const getLine = ({ physicalLocation }) =>
  `${physicalLocation.artifactLocation.uri}:${physicalLocation.region.startLine}`

test('each stack of a result is in the properties that GitHub shows', async () => {
  const directory = createDirectory({ 'stale.c': SOURCE, '.git': '' })
  runCompiler(directory, ['-g', 'stale.c', '-o', 'stale'])
  const { stdout } = await runCli(directory, ['run', '--format', 'sarif', '--', './stale'])
  const [{ codeFlows, message, relatedLocations }] = JSON.parse(stdout).runs[0].results
  expect(codeFlows.map(({ threadFlows }) => threadFlows[0].locations.map(({ location }) => getLine(location)))).toEqual(
    [
      ['stale.c:8', 'stale.c:4'],
      ['stale.c:7', 'stale.c:3'],
      ['stale.c:6', 'stale.c:2'],
    ],
  )
  const linkedIds = [...message.text.matchAll(/\]\((\d+)\)/g)].map(([, id]) => Number(id))
  expect(linkedIds.map((linkedId) => getLine(relatedLocations.find(({ id }) => id === linkedId)))).toEqual([
    'stale.c:3',
    'stale.c:2',
  ])
})
