<Claim>
  <damages>
    <damage><part>bonnet</part><hours>6</hours></damage>
    <damage><part>headlamp</part><hours>4</hours></damage>
  </damages>
  <injury>true</injury>
</Claim>
