// Puts the warnings that a query quotes above the other results. warning_search.py gives WARNINGS.

const MOST_WARNINGS = 3;
// A part of a message must share this many pairs of neighbouring words with it, and this share of its own.
const LEAST_PAIRS = 2;
const LEAST_SHARE = 0.5;
const PHRASE_SCORE = 1000; // more than any number of pairs

const wordsOf = (text) => text.toLowerCase().match(/\p{L}+/gu) ?? [];

function pairsOf(text) {
  const words = wordsOf(text);
  return words.slice(1).map((word, index) => `${words[index]} ${word}`);
}

function scoreOf(warning, query) {
  const known = new Set(pairsOf(warning.text));
  const asked = pairsOf(query);
  const shared = asked.filter((pair) => known.has(pair)).length;
  if (wordsOf(query).join(" ").includes(wordsOf(warning.phrase).join(" "))) return PHRASE_SCORE + shared;
  return shared >= LEAST_PAIRS && shared >= LEAST_SHARE * asked.length ? shared : 0;
}

// In the form of Sphinx's results, with the best last.
function warningsIn(query) {
  return WARNINGS.map((warning) => ({ ...warning, score: scoreOf(warning, query) }))
    .filter(({ score }) => score > 0)
    .sort((one, other) => one.score - other.score)
    .slice(-MOST_WARNINGS)
    .map(({ page, phrase, anchor, remedy, score }) => [page, `Warning: "${phrase}"`, `#${anchor}`, remedy, score, "", "title"]);
}

function addWarningsToSearch() {
  const performSearch = Search._performSearch;
  Search._performSearch = (query, ...terms) => {
    const warnings = warningsIn(query);
    const isNew = ([page, , anchor]) => !warnings.some((each) => each[0] === page && each[2] === anchor);
    return [...performSearch(query, ...terms).filter(isNew), ...warnings];
  };
}

// Sphinx searches when the document has loaded. A capturing listener runs before its own.
window.addEventListener("DOMContentLoaded", addWarningsToSearch, { capture: true });
