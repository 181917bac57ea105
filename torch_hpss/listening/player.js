// The controls. A song has versions, such as methods, and a version has tracks. All tracks of all versions play at
// once, and only the chosen version is heard, so a switch keeps its place.

const MOST_LISTED = 200;
const root = document.getElementById("player");
const one = (selector, within = root) => within.querySelector(selector);
const songs = JSON.parse(one('[type="application/json"]').textContent).map(([title, picture, versions]) => ({
  title,
  picture,
  versions: versions.map(([name]) => name),
  tracks: versions.flatMap(([, tracks], version) => tracks.map(([name, url]) => ({ name, url, version }))),
}));

let matches = songs;
let song = null;
let version = 0;
let deck = null;
let isPlaying = false;
let isLooping = false;
let stretch = null; // the seconds to loop, if not the whole song
const faders = new Map(); // by track's name, so that they last through a change of version or song

function fader(track) {
  if (!faders.has(track.name)) faders.set(track.name, { solo: false, mute: false, level: 1 });
  return faders.get(track.name);
}

const shownTracks = () => song.tracks.filter((track) => track.version === version);
const clock = (seconds) => `${Math.floor(seconds / 60)}:${(Math.floor((seconds % 60) * 10) / 10).toFixed(1).padStart(4, "0")}`;

function levelOf(track) {
  const { solo, mute, level } = fader(track);
  const isLeftOut = !solo && shownTracks().some((other) => fader(other).solo);
  return track.version !== version || mute || isLeftOut ? 0 : level;
}

function say(message) {
  Object.assign(one(".status"), { textContent: message, hidden: !message });
}

async function openSong(chosen) {
  const earlier = song?.versions[version];
  deck?.close();
  [song, deck, stretch, version] = [chosen, null, null, Math.max(0, chosen.versions.indexOf(earlier))];
  say("");
  listSongs();
  listVersions();
  chooseVersion(version);
  const urls = chosen.tracks.map((track) => track.url);
  try {
    const opened = await (urls[0].startsWith("data:") ? BufferDeck : ElementDeck).open(urls);
    if (song !== chosen || deck) return opened.close();
    deck = opened;
    showControls();
    goTo(0);
  } catch (error) {
    if (song !== chosen) return;
    isPlaying = false;
    say(`This song cannot be played: ${error.message}`);
    showControls();
  }
}

function listSongs() {
  const first = Math.max(0, Math.min(matches.indexOf(song) - MOST_LISTED / 2, matches.length - MOST_LISTED));
  const listed = matches.slice(first, first + MOST_LISTED);
  one(".song").replaceChildren(...listed.map((x, index) => new Option(x.title, first + index, false, x === song)));
  const count = `${matches.length.toLocaleString("en")} of ${songs.length.toLocaleString("en")} songs`;
  one(".found").textContent = listed.length < matches.length ? `${count}, with ${listed.length} listed` : count;
  one(".previous").disabled = one(".next").disabled = matches.length < 2;
}

function stepSong(by) {
  if (matches.length > 1) openSong(matches.at((matches.indexOf(song) + by) % matches.length));
}

function listVersions() {
  const button = (name, index) => Object.assign(document.createElement("button"), { textContent: name, onclick: () => chooseVersion(index) });
  one(".versions").replaceChildren(...song.versions.map(button));
  one(".versions").hidden = one(".with-versions").hidden = song.versions.length < 2;
}

function chooseVersion(index) {
  version = index;
  one(".with-parts").hidden = shownTracks().length < 2;
  one(".tracks").replaceChildren(...shownTracks().map(trackView));
  showControls();
}

function trackView(track) {
  const view = one("template").content.firstElementChild.cloneNode(true);
  one("b", view).textContent = track.name;
  for (const kind of ["solo", "mute", "level"]) one(`.${kind}`, view).ariaLabel = `${kind} ${track.name}`;
  for (const kind of ["solo", "mute"]) one(`.${kind}`, view).onclick = () => toggle(track, kind);
  one(".level", view).value = fader(track).level;
  one(".level", view).oninput = (event) => {
    fader(track).level = event.target.valueAsNumber;
    showControls();
  };
  const image = Object.assign(one("img", view), { src: song.picture, alt: `Spectrogram of ${track.name}` });
  Object.assign(image.style, { height: `${100 * song.tracks.length}%`, top: `${-100 * song.tracks.indexOf(track)}%` });
  listenForDrags(one(".lane", view));
  return view;
}

function listenForDrags(lane) {
  const timeAt = (x) => deck.duration * Math.min(1, Math.max(0, (x - lane.getBoundingClientRect().left) / lane.clientWidth));
  lane.onpointerdown = (down) => {
    if (down.button) return;
    lane.setPointerCapture(down.pointerId);
    lane.onpointerup = (up) => {
      lane.onpointerup = null;
      if (!deck) return;
      const ends = [timeAt(down.clientX), timeAt(up.clientX)].sort((a, b) => a - b);
      if (Math.abs(up.clientX - down.clientX) > 8 && ends[1] - ends[0] > 0.05) [stretch, isLooping] = [ends, true];
      goTo(ends[0]);
    };
  };
}

function toggle(track, kind) {
  fader(track)[kind] = !fader(track)[kind];
  showControls();
}

function goTo(seconds) {
  if (!deck) return showControls();
  const time = Math.min(Math.max(0, seconds), deck.duration);
  if (stretch && (time < stretch[0] - 0.05 || time > stretch[1] + 0.05)) stretch = null;
  const loop = isLooping ? (stretch ?? [0, deck.duration]) : null;
  if (isPlaying) deck.play(loop && time >= loop[1] ? loop[0] : time, loop);
  else deck.stop(time);
  showControls();
}

function togglePlaying() {
  isPlaying = !isPlaying;
  goTo(deck && deck.time < deck.duration - 0.01 ? deck.time : 0);
}

function toggleLooping() {
  [isLooping, stretch] = [!isLooping, null];
  goTo(deck?.time);
}

function showControls() {
  deck?.setLevels(song.tracks.map(levelOf));
  one(".play").textContent = isPlaying ? "Pause" : "Play";
  one(".loop").ariaPressed = isLooping;
  [...one(".versions").children].forEach((button, index) => (button.ariaPressed = index === version));
  shownTracks().forEach((track, index) => {
    const view = one(".tracks").children[index];
    for (const kind of ["solo", "mute"]) one(`.${kind}`, view).ariaPressed = fader(track)[kind];
    view.classList.toggle("silent", !levelOf(track));
  });
  showTime();
}

function showTime() {
  const [time, duration] = deck ? [deck.time, deck.duration] : [0, 0];
  const [from, to] = stretch ?? [0, 0];
  for (const [name, seconds] of Object.entries({ "--at": time, "--from": from, "--span": to - from })) {
    root.style.setProperty(name, `${(100 * seconds) / (duration || 1)}%`);
  }
  Object.assign(one(".place"), { max: duration, value: time, ariaValueText: clock(time) });
  one(".time").textContent = `${clock(time)} / ${clock(duration)}`;
}

function onKey(event) {
  const isTyping = event.target.matches("select, textarea, input:not([type=range])");
  const isNative = event.code === "Space" ? event.target.matches("button:focus-visible, summary") && !wasClicked : event.target.matches(".level") && event.key.startsWith("Arrow");
  if (event.key === "Tab") wasClicked = false;
  if (isTyping || isNative || event.ctrlKey || event.metaKey || event.altKey) return;
  const track = shownTracks()[event.code.match(/^(?:Digit|Numpad)([1-9])$/)?.[1] - 1];
  const step = Math.min(5, (deck?.duration ?? 0) / 6);
  const actions = {
    " ": togglePlaying,
    arrowleft: () => goTo(deck?.time - step),
    arrowright: () => goTo(deck?.time + step),
    l: toggleLooping,
    n: () => stepSong(1),
    p: () => stepSong(-1),
    v: () => chooseVersion((version + 1) % song.versions.length),
  };
  const action = track ? () => toggle(track, event.shiftKey ? "mute" : "solo") : actions[event.key.toLowerCase()];
  if (action) {
    event.preventDefault();
    action();
  }
}

let wasClicked = false; // Space presses a button that Tab has reached, but not one that keeps the focus from a click
document.addEventListener("pointerdown", () => (wasClicked = true));
document.addEventListener("keydown", onKey);
one(".play").onclick = togglePlaying;
one(".loop").onclick = toggleLooping;
one(".previous").onclick = () => stepSong(-1);
one(".next").onclick = () => stepSong(1);
one(".song").onchange = (event) => {
  if (wasClicked) event.target.blur(); // or it would take the keys
  openSong(matches[event.target.value]);
};
one(".place").oninput = (event) => goTo(event.target.valueAsNumber);
one(".search").hidden = songs.length <= 10;
one("[type=search]").oninput = (event) => {
  const folded = (text) => text.normalize().toLowerCase();
  const words = folded(event.target.value).split(/\s+/);
  matches = songs.filter(({ title }) => words.every((word) => folded(title).includes(word)));
  if (matches.length && !matches.includes(song)) openSong(matches[0]);
  else listSongs();
};
setInterval(() => {
  if (!deck || !isPlaying) return;
  deck.keepInStep();
  if (!isLooping && deck.time >= deck.duration) togglePlaying();
  showTime();
}, 25);
openSong(songs[0]);
